import pytest
import torch
from torch import nn

from qadmm import QadmmError
from qadmm.model import select
from tests.networks import ZOO_WEIGHTS, Zoo


def chosen(grid, model=None):
    return {target.name: target.grid.name for target in select(model or Zoo(), grid)}


def test_weights_are_chosen_once_and_biases_and_norms_are_not():
    assert list(chosen("binary")) == list(chosen({"*": "binary"})) == ZOO_WEIGHTS


@pytest.mark.parametrize("order", [1, -1])
def test_the_most_specific_pattern_wins_in_either_order(order):
    grids = chosen(dict([("*", "binary"), ("lstm.*", "int4"), ("head", None), ("lstm.weight_hh_l0", "int8")][::order]))
    assert (grids["conv.weight"], grids["lstm.weight_ih_l0"], grids["lstm.weight_hh_l0"]) == ("binary", "int4", "int8")
    assert "embed.weight" not in grids


def test_a_bias_is_quantized_when_asked_for():
    assert chosen({"conv.bias": "int8"}) == {"conv.bias": "int8"}


def test_wrappers_do_not_show_in_names():
    assert list(chosen("binary", nn.DataParallel(torch.compile(Zoo(), backend="eager")))) == ZOO_WEIGHTS


def test_a_row_of_a_grouped_transposed_convolution_feeds_one_output_channel():
    layer = nn.ConvTranspose2d(6, 4, 3, groups=2, bias=False)
    layout = select(layer, "binary")[0].layout
    for channel in range(4):
        layer.weight.data = layout.from_matrix(torch.eye(4)[channel].unsqueeze(1).expand(4, layout.inputs))
        assert layer(torch.ones(1, 6, 2, 2)).sum((0, 2, 3)).nonzero().tolist() == [[channel]]


@pytest.mark.parametrize(
    ("grid", "message"),
    [
        ({"cnov.weight": "binary"}, "matches no parameter.*conv.weight"),
        ({"*": None}, "Nothing to quantize"),
        ({"embed.weight": "int4", "head.weight": "binary"}, "tied"),
        ({"*": "int9"}, "Unknown grid"),
    ],
)
def test_bad_rules(grid, message):
    with pytest.raises(QadmmError, match=message):
        chosen(grid)


KERNELS = {
    "bins": torch.arange(16.0).view(1, 16, 1, 1),
    "range": torch.linspace(0, 1, 18).view(1, 18, 1, 1),
    "blur": torch.tensor([0.27, 0.46, 0.27]).outer(torch.tensor([0.27, 0.46, 0.27])).repeat(512, 1, 1, 1),
    "edges": torch.tensor([[[-1.0, 0, 1], [-2, 0, 2], [-1, 0, 1]], [[-1, -2, -1], [0, 0, 0], [1, 2, 1]]])[:, None],
}


@pytest.mark.parametrize("kernel", KERNELS)
def test_a_frozen_constant_kernel_stays_float_unless_it_is_named(kernel):
    model = nn.Sequential(nn.Conv2d(1, 2, 3), nn.Conv2d(1, 1, 1))
    model[1].weight = nn.Parameter(KERNELS[kernel])
    assert list(chosen("int4", model)) == ["0.weight", "1.weight"]
    model.requires_grad_(False)
    assert list(chosen("int4", model)) == list(chosen({"*": "int4"}, model)) == ["0.weight"]
    assert chosen({"1": "int8"}, model) == {"1.weight": "int8"}
