import copy

import pytest
import torch
from torch import nn

from qadmm.calibration import calibrate
from tests.calibration.helpers import Custom, problems, same_codes

KEPT = torch.arange(6) < torch.tensor([[6], [2], [3], [1], [5], [4]])  # square, so that no shape tells its axes apart
ARRANGEMENTS = {
    "plain": lambda self, x, **_: self.a(x),
    "flat": lambda self, x, **_: self.a(x.flatten(0, 1)),
    "length first": lambda self, x, **_: self.a(x.transpose(0, 1)),
    "routed": lambda self, x, **_: self.a(x.flatten(0, 1)[torch.arange(36).flip(0)].tanh().atanh()),
}


@pytest.mark.parametrize("mask", [{"attention_mask": KEPT.long()}, {"key_padding_mask": ~KEPT}], ids=list)
@pytest.mark.parametrize("arrangement", ARRANGEMENTS)
def test_padding_is_left_out(arrangement, mask):
    model, x = (
        Custom(lambda self, x, **mask: ARRANGEMENTS[arrangement](self, x + 1), a=nn.Linear(4, 4)),
        torch.rand(6, 6, 4),
    )
    [problem] = problems(model, [{"x": x.where(KEPT[..., None], torch.nan)} | mask])
    torch.testing.assert_close(problem.columns.gram[0], (x[KEPT] + 1).T @ (x[KEPT] + 1), rtol=1e-4, atol=1e-4)


def tiny(family, kind="AutoModelForCausalLM", **options):
    transformers = pytest.importorskip("transformers")
    sizes = {"vocab_size": 32, "hidden_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2}
    return getattr(transformers, kind).from_config(transformers.AutoConfig.for_model(family, **sizes, **options))


LLAMA = {"intermediate_size": 24, "num_key_value_heads": 2, "tie_word_embeddings": True}


@pytest.mark.parametrize(("family", "options"), [("llama", LLAMA), ("mixtral", LLAMA | {"num_local_experts": 3})])
def test_the_ids_in_padding_change_no_code(family, options):
    model, tokens, kept = tiny(family, **options), torch.randint(32, (24, 6)), KEPT.repeat(4, 1)
    batches = [[{"input_ids": tokens.where(kept, filler), "attention_mask": kept.long()}] for filler in (3, 7)]
    assert same_codes(*(calibrate(copy.deepcopy(model), one, "int3", progress=False) for one in batches))
    counts = [problem.columns.count for problem in problems(model, batches[0], {"*.mlp": "int3"})]
    assert sum(counts) == kept.sum() * (3 if family == "llama" else 1 + 2 * 2)  # a router, and two of the experts


@pytest.mark.parametrize("target_is_padded", [False, True])
def test_each_mask_applies_to_its_own_sequence(target_is_padded):
    model = tiny("t5", "AutoModelForSeq2SeqLM", d_kv=8, d_ff=24, num_decoder_layers=1)
    source, target = torch.randint(2, 32, (2, 6, 6))
    batch = {"input_ids": source, "attention_mask": KEPT.long(), "decoder_input_ids": target}
    if target_is_padded:
        batch["decoder_attention_mask"] = (torch.arange(6) < 5).long().repeat(6, 1)
    found = problems(model, [batch], {"decoder.*.EncDecAttention": "int3"})
    targets = 30 if target_is_padded else 36
    assert [problem.columns.count for problem in found] == [targets, KEPT.sum(), KEPT.sum(), targets]  # q, k, v, o
