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
