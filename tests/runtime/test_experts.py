"""Stacked experts, which stay packed and are multiplied one at a time."""

import pytest
import torch
from torch import nn

import qadmm
from tests.deployment import MODES, error, pair


class Experts(nn.Module):
    def __init__(self, is_transposed):
        super().__init__()
        self.is_transposed = is_transposed
        self.up_proj = nn.Parameter(torch.randn((3, 48, 88) if is_transposed else (3, 88, 48)))

    @property
    def stack(self):
        """[experts, inputs, outputs]"""
        return self.up_proj if self.is_transposed else self.up_proj.mT


ENDS = torch.tensor([4, 4, 6], dtype=torch.int32)
PRODUCTS = {
    "one expert": lambda stack, x: nn.functional.linear(x, stack[torch.tensor(1)].T),
    "some outputs": lambda stack, x: x @ stack[2, :, 10:70],
    "batched": lambda stack, x: torch.bmm(x.view(3, 2, 48), stack),
    "weight first": lambda stack, x: torch.bmm(stack.mT, x.view(3, 48, 2)),
    "broadcast": lambda stack, x: x @ stack,
    "einsum": lambda stack, x: torch.einsum("eti,eio->eto", x.view(3, 2, 48), stack),
    "grouped": lambda stack, x: torch._grouped_mm(x, stack, ENDS),
}


@pytest.mark.parametrize("kernel", ["torch", "fbgemm"])
@pytest.mark.parametrize(("grid", "group_size"), [("int4-zp", 16), ("int8", None)])
@pytest.mark.parametrize("is_transposed", [False, True])
def test_products_with_experts_run_on_a_kernel(path, dequantized, is_transposed, grid, group_size, kernel):
    model, packed = pair(lambda: Experts(is_transposed), path, grid, group_size, kernel=kernel)
    x = torch.randn(6, 48)
    assert qadmm.packed_layers(packed)["up_proj"].kernel == kernel
    for mode in MODES:
        for name, product in PRODUCTS.items():
            with mode():
                assert error(product(packed.stack, x), product(model.stack, x)) < 0.01, name
            assert not dequantized, name


@pytest.mark.parametrize("is_transposed", [False, True])
def test_reading_an_expert_dequantizes_no_other(path, monkeypatch, is_transposed):
    model, packed = pair(lambda: Experts(is_transposed), path, "int3", 16, exact=True)
    storage, counts = type(packed.up_proj.packing), []
    original = storage.values
    monkeypatch.setattr(storage, "values", lambda *all: counts.append(len(rows := original(*all))) or rows)
    for index in (1, torch.tensor([-1]), (2, slice(3, None))):
        assert torch.equal(packed.up_proj[index], model.up_proj[index])
    assert len(counts) == 3 and max(counts) == 88
    with pytest.raises(IndexError):
        packed.up_proj[torch.tensor([3])]


@pytest.mark.parametrize("implementation", ["eager", "batched_mm", "grouped_mm"])
@pytest.mark.parametrize("family", ["Mixtral", "GptOss"])
def test_mixtures_of_transformers(path, dequantized, family, implementation):
    transformers = pytest.importorskip("transformers")
    sizes = {"hidden_size": 32, "intermediate_size": 48, "num_hidden_layers": 1, "num_attention_heads": 2}
    sizes |= {"num_key_value_heads": 2, "head_dim": 16, "num_local_experts": 4, "num_experts_per_tok": 4}
    config = getattr(transformers, f"{family}Config")(vocab_size=50, experts_implementation=implementation, **sizes)
    model, packed = pair(lambda: getattr(transformers, f"{family}ForCausalLM")(config), path, "int4", 16)
    tokens = torch.randint(50, (2, 9))
    with torch.no_grad():
        assert error(packed(tokens).logits, model(tokens).logits) < 0.01
    assert [layer.path for name, layer in qadmm.packed_layers(packed).items() if "experts" in name] == ["int4"] * 2
    assert not dequantized
