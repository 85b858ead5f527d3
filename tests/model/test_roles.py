import copy
import warnings

import pytest
import torch
import transformers
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

from qadmm import QadmmError
from qadmm.model import select
from qadmm.weights import Layout

SIZES = {"vocab_size": 50, "hidden_size": 32, "num_hidden_layers": 1, "num_attention_heads": 2}
SIZES |= {"num_key_value_heads": 2, "intermediate_size": 32, "num_experts_per_tok": 2, "pad_token_id": 0}
MIXTURES = {
    "mixtral": {"num_local_experts": 4},
    "qwen3_moe": {"num_experts": 4, "moe_intermediate_size": 16, "head_dim": 16},
    "gpt_oss": {"num_local_experts": 4, "head_dim": 16},
    "llama4_text": {"num_local_experts": 4, "head_dim": 16, "intermediate_size_mlp": 32},
    "jetmoe": {"num_local_experts": 4, "kv_channels": 8, "num_attention_heads": 4},
}


def mixture(kind):
    config = transformers.AutoConfig.for_model(kind, **SIZES | MIXTURES[kind])
    return transformers.AutoModelForCausalLM.from_config(config).eval()


def holder(**parameters):
    module = nn.Module()
    for name, value in parameters.items():
        setattr(module, name, nn.Parameter(torch.randn(value)) if isinstance(value, tuple) else value)
    return module


def layouts(model, grid="int4", **options):
    return {t.name: (t.layout.axis, t.layout.blocks) for t in select(model, grid, **options)}


@pytest.mark.parametrize("kind", MIXTURES)
def test_mixtures_are_quantized_whole(kind):
    model = mixture(kind)
    targets = select(model, "int4")
    assert sum(t.parameter.numel() for t in targets) > 0.95 * sum(p.numel() for p in model.parameters())
    assert {"embedding", "expert", "router"} <= {target.role for target in targets}
    for target in targets:
        assert target.parameter.dim() == 2 or (target.role == "expert" and target.layout.blocks == 4), target.name


@pytest.mark.parametrize("kind", ["mixtral", "qwen3_moe", "gpt_oss", "llama4_text"])
def test_a_row_of_stacked_experts_feeds_one_output(kind):
    """The experts of some of these are square, so that shapes alone do not tell."""
    model = mixture(kind)
    target = next(target for target in select(model, "int4") if target.name.endswith("experts.down_proj"))
    rows = torch.zeros(4, 32, target.layout.inputs)
    rows[:, 5] = 1
    target.parameter.data = target.layout.from_matrix(rows.flatten(0, 1)).contiguous()
    outputs = []
    target.owners[0][0].register_forward_hook(lambda module, args, output: outputs.append(output))
    model(torch.randint(50, (2, 8)))
    assert outputs[0].flatten(0, -2).any(0).nonzero().tolist() == [[5]]


@pytest.mark.parametrize(
    ("parameters", "expected"),
    [
        ({"w1": (4, 16, 24), "w2": (4, 24, 16), "router": nn.Linear(16, 4)}, {"w1": (2, 4), "w2": (2, 4)}),
        ({"w1": (4, 24, 16), "w2": (4, 16, 24), "gate": nn.Linear(16, 4)}, {"w1": (1, 4), "w2": (1, 4)}),
        ({"w1": (4, 24, 16), "b1": (4, 24)}, {"w1": (1, 4), "b1": None}),
        ({"weight": (4, 16, 24), "bias": (4, 24), "num_experts": 4}, {"weight": (2, 4), "bias": None}),
        ({"q": (256, 8, 32), "r_w_bias": (8, 32)}, {"q": (0, 1), "r_w_bias": None}),
        ({"weight": (4, 16, 3)}, {"weight": (0, 1)}),
        ({"w1": (48, 16), "w2": (48, 16), "moe_num_experts": 4}, {"w1": (0, 1), "w2": (1, 4)}),
        ({"text_projection": (16, 24), "lora_A": (8, 16)}, {"text_projection": (1, 1), "lora_A": (0, 1)}),
        ({"w": nn.ParameterList([torch.randn(16, 24)])}, {"w.0": (1, 1)}),
        ({"mixer": (256, 256), "A_log": (512, 128), "pos_embed": (256, 256)}, {"mixer": (1, 1), "A_log": None}),
        ({"token_embedding": (1024, 64), "cls_token": (1, 1, 64)}, {"token_embedding": (0, 1), "cls_token": None}),
        ({"up": nn.utils.parametrizations.weight_norm(nn.ConvTranspose1d(4, 6, 3, groups=2))}, {}),
    ],
)
def test_layers_written_by_hand(parameters, expected):
    found = layouts(holder(**parameters), warn=False)
    expected = expected or {"up.parametrizations.weight.original1": (1, 2)}
    assert {name: found.get(name) for name in expected} == expected
    assert "pos_embed" not in found


def test_roles():
    config = transformers.GPT2Config(vocab_size=50, n_embd=16, n_layer=1, n_head=2, tie_word_embeddings=False)
    roles = {target.name: target.role for target in select(transformers.GPT2LMHeadModel(config), "int4")}
    assert [roles.pop(name + ".weight") for name in ("transformer.wte", "transformer.wpe", "lm_head")] == [
        "embedding",
        "position",
        "output",
    ]
    assert set(roles.values()) == {"linear"}


def test_named_only_knows_no_stacks():
    found = layouts(mixture("jetmoe"), named_only=True)
    assert set(found.values()) == {(0, 1)}
    model = mixture("gpt_oss")
    assert not any("experts" in name for name in layouts(model, named_only=True, warn=False))
    found = layouts(model, {"*.experts": "int4"}, named_only=True)
    assert len(found) == 4 and set(found.values()) == {(0, 1)}


def test_a_large_float_remainder_warns_unless_it_was_asked_for():
    model = holder(layer=nn.Linear(64, 64), latents=(100, 64))
    for grid in ("int4", {"*": "int4"}):
        with pytest.warns(UserWarning, match="61% of the parameters stay float.*latents"):
            select(model, grid)
    with warnings.catch_warnings(action="error"):
        for grid in ({"*": "int4", "latents": None}, {"*": "int4", "latents": "int8"}, {"layer": "int4"}):
            select(model, grid)


def test_a_grid_may_carry_its_own_group_size():
    model = nn.Sequential(*(nn.Linear(32, 4) for _ in range(4)))
    grid = {"*": "int4", "0": ("int3", 8), "1": ["int8", "channel"], "2": ("binary", "tensor")}
    assert [target.layout.group_size for target in select(model, grid, 16)] == [8, None, "tensor", 16]
    for choice in (("int4", 0), ("int4", "int8"), ("int4",), ("int4", 8, 8), ("int4", True)):
        with pytest.raises(QadmmError, match="is a pair"):
            select(model, {"*": choice})


@given(st.lists(st.integers(1, 3), min_size=2, max_size=4), st.integers(0, 2), st.integers(1, 3))
def test_concatenated_weights_give_concatenated_matrices(sizes, axis, blocks):
    axis = min(axis, len(sizes) - 1)
    blocks = blocks if axis else 1
    layout = Layout((sizes[0] * blocks, *sizes[1:]), axis, None, blocks)
    weights = torch.randn(3, *layout.shape)
    matrix = layout.to_matrix(weights.flatten(0, 1))
    assert torch.equal(matrix, torch.cat([layout.to_matrix(weight) for weight in weights]))
    assert torch.equal(layout.from_matrix(matrix), weights.flatten(0, 1))
    assert torch.equal(matrix[0], weights[0][: sizes[0]].select(axis, 0).flatten())
    assert Layout.from_json(copy.deepcopy(layout.to_json())) == layout


@pytest.mark.parametrize(("shape", "axis", "blocks"), [((4, 4), 2, 1), ((4,), 1, 1), ((4, 4), 1, 3), ((4, 4), 0, 2)])
def test_a_layout_must_fit_its_shape(shape, axis, blocks):
    with pytest.raises(QadmmError, match="does not fit"):
        Layout(shape, axis, None, blocks)


def test_block_grids_fall_back_where_they_do_not_fit_and_say_so():
    model = nn.Sequential(nn.Linear(256, 96), nn.Linear(96, 100), nn.Linear(100, 4))
    with pytest.warns(UserWarning, match=r"29% .* 1.weight \(q5_0\), 2.weight \(float\)"):
        targets = select(model, "q4_k", 64)
    assert [(target.grid.name, target.layout.group_size) for target in targets] == [("q4_k", 32), ("q5_0", 32)]
    with pytest.raises(QadmmError, match="divide no weight's rows"):
        select(model[2], "q4_0")
