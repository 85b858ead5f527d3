"""Weights that lie on a grid already, and weights that a scale format cannot reach."""

import pytest
import torch

import qadmm
from qadmm.grids import as_grid
from qadmm.weights import Layout, Scheme
from qadmm.weights.recovery import recover_checkpoint

SHAPE = 8, 256


def scheme_of(name):
    return Scheme.fitting(as_grid(name), Layout(SHAPE, group_size=32))


def rounded(scheme):
    return qadmm.QuantizedWeight.nearest(torch.randn(SHAPE) / 20, scheme.grid, scheme.layout).dequantize()


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("reach", [2, 5, 8])
def test_learned_scales_are_found_where_the_outer_levels_are_unused(reach, dtype):
    scales = (torch.rand(8, 8, 1) / 50 + 0.01).half().float()
    exact = (torch.randint(-reach, reach, (8, 8, 32)) * scales).flatten(1)
    found = recover_checkpoint(exact.to(dtype).float(), scheme_of("q4_0")).dequantize()
    assert torch.equal(found, exact) if dtype == torch.float32 else (found - exact).norm() < 3e-3 * exact.norm()


@pytest.mark.parametrize(
    "name", ["int3", "int4-zp", "ternary", "q8_0", "iq4_nl", "nvfp4", "q3_k", "q4_k", "q5_k", "iq2_xs"]
)
def test_rounded_weights_are_found_and_others_are_not(name):
    scheme = scheme_of(name)
    values = rounded(scheme)
    torch.testing.assert_close(recover_checkpoint(values, scheme).dequantize(), values, rtol=1e-6, atol=0)
    assert recover_checkpoint(torch.randn(SHAPE).bfloat16(), scheme) is None
    values[-1, -32:] = torch.randn(32)
    assert recover_checkpoint(values, scheme) is None


def test_positive_scales_are_not_mirrored_to_fit():
    values = (torch.randint(-7, 9, (8, 8, 32)) * torch.rand(8, 8, 1)).flatten(1)
    assert (recover_checkpoint(values, scheme_of("int4")).scales < 0).any()
    assert recover_checkpoint(values, scheme_of("int4-pos")) is None


@pytest.mark.parametrize("name", ["q1_0", "q4_0", "q4_1", "q4_k", "q6_k"])
def test_weights_are_held_up_to_the_limit_of_the_scales_and_refused_beyond(name):
    layer, x = torch.nn.Linear(256, 8, bias=False).requires_grad_(False), torch.randn(64, 256)
    layer.weight *= 0.99 * scheme_of(name).scale_format.largest_value / layer.weight.abs().max()
    held = qadmm.QuantizedWeight.nearest(layer.weight, as_grid(name), Layout(SHAPE)).dequantize()
    assert (held - layer.weight).norm() < (0.55 if name == "q1_0" else 0.07) * layer.weight.norm()
    before = layer.weight.mul_(3).clone()
    with pytest.raises(qadmm.QadmmError, match=f"float16 scales of {name} reach only"):
        qadmm.calibrate(layer, [x], name, progress=False)
    assert torch.equal(layer.weight, before)
