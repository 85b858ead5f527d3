"""The rounding and its gradients against torch's, and the choice of a range against brute force."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from qadmm.activations.histogram import Histogram, bins_of
from qadmm.activations.rounding import Fixed, to_range
from qadmm.weights.ranges import ACTIVATION_GRIDS, ActivationRange, zero_points
from tests.activated import plain_rounding

STATIC = [grid for grid in ACTIVATION_GRIDS.values() if not grid.is_dynamic]


def fitted(x, name, gradient=None):
    histogram = Histogram()
    histogram.add(bins_of(x))
    if gradient is not None:
        histogram.weigh(bins_of(x), gradient)
    return histogram.best_range(ACTIVATION_GRIDS[name])


@given(st.sampled_from(STATIC), st.integers(-6, 3), st.data())
def test_each_value_goes_to_the_nearest_level(grid, exponent, data):
    limits = ActivationRange(grid, 2.0**exponent, data.draw(st.sampled_from(zero_points(grid))))
    x = torch.randn(200, generator=torch.Generator().manual_seed(exponent + 6)) * limits.scale * grid.levels / 2
    levels = limits.scale * (torch.arange(grid.levels) - limits.zero_point)
    assert torch.equal(Fixed(limits)(x), levels[(x[:, None] - levels).abs().argmin(1)])
    if not limits.zero_point % 1:
        assert torch.equal(Fixed(limits)(x), plain_rounding(x, limits))


@pytest.mark.parametrize("bounds", [(0, 15), (-128, 127), (-1.5, 1.5)])
def test_the_gradients_are_those_of_straight_through_rounding(bounds):
    x, weights = (torch.randn(500) * bounds[1] / 4).requires_grad_(), torch.randn(500)
    scale = torch.tensor(0.25, requires_grad=True)
    clamped, half = (x / scale).clamp(*bounds), bounds[0] % 1
    plain = (clamped + ((clamped - half).round() + half - clamped).detach()) * scale
    found, expected = (torch.autograd.grad(y @ weights, [x, scale]) for y in (to_range(x, scale, bounds), plain))
    torch.testing.assert_close(found, expected, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16, torch.float64])
def test_other_dtypes_are_kept_and_rounded_as_finely(dtype):
    x, limits = torch.randn(100).to(dtype), ActivationRange(ACTIVATION_GRIDS["int8"], 2**-5, 128)
    assert torch.equal(Fixed(limits)(x), plain_rounding(x.float(), limits).to(dtype))


def test_few_levels_in_bfloat16_have_the_gradients_of_float32():
    x, scale = torch.randn(20_000).bfloat16(), torch.tensor(0.25, requires_grad=True)
    found, expected = (
        torch.autograd.grad((to_range(one, scale, (-8, 7)).float() - x).square().sum(), scale) for one in (x, x.float())
    )
    torch.testing.assert_close(found, expected, rtol=0.03, atol=0)


def test_a_dynamic_range_serves_each_token():
    x = (torch.randn(4, 7, 64) * torch.logspace(-4, 4, 7)[:, None]).requires_grad_()
    with torch.no_grad():
        x[0, 0], x[0, 1] = 0, 3.0
    y = Fixed(ActivationRange(ACTIVATION_GRIDS["int4-dynamic"]))(x)
    width = x.amax(2).clamp(min=0) - x.amin(2).clamp(max=0)
    assert ((y - x).abs().amax(2) <= width / 30 * 1.001).all()
    assert max(len(token.unique()) for token in y.flatten(0, 1)) == 16
    assert torch.autograd.grad(y.sum(), x)[0].eq(1).all()


@pytest.mark.parametrize("name", ["binary", "ternary", "int2", "int4"])
@pytest.mark.parametrize("shape", [torch.clone, torch.relu, torch.nn.functional.silu, torch.exp])
def test_the_range_is_as_good_as_brute_force_finds(name, shape):
    x, grid = shape(torch.randn(2000)), ACTIVATION_GRIDS[name]

    def error(limits):
        return float((Fixed(limits)(x) - x).square().mean())

    tried = (
        ActivationRange(grid, scale, z) for z in zero_points(grid) for scale in torch.logspace(-1.3, 1, 50).tolist()
    )
    assert error(fitted(x, name)) < 1.05 * min(map(error, tried))
    assert x.min() < 0 or fitted(x, name).zero_point == 0


def test_the_step_for_a_normal_variable_is_the_published_one():
    """Max, "Quantizing for minimum distortion" (1960), Table II."""
    x = torch.randn(100_000)
    for name, step in [("binary", 1.596), ("ternary", 1.224), ("int2", 0.9957)]:
        assert fitted(x, name).scale == pytest.approx(step, rel=0.03)


def test_values_that_the_output_minds_are_not_clipped():
    x = torch.cat([torch.rand(100_000), torch.full((10,), 4.0)])
    assert fitted(x, "int3").scale * 7 < 1.2
    assert fitted(x, "int3", gradient=(x > 1).float()).scale * 7 > 3.8


@pytest.mark.parametrize("value", [3.0, -3.0, 2.0**-60, 2.0**60])
@pytest.mark.parametrize("name", ["binary", "int8"])
def test_a_constant_is_held(value, name):
    x = torch.full((10,), value)
    torch.testing.assert_close(Fixed(fitted(x, name))(x), x, rtol=1e-6, atol=0)


def test_a_symmetric_dynamic_range_is_that_of_torchs_fake_quantization():
    x = torch.randn(9, 64) * torch.logspace(-4, 4, 9)[:, None]
    scales, zeros = x.abs().amax(1) / 127.5, torch.zeros(9, dtype=torch.int32)
    expected = torch.fake_quantize_per_channel_affine(x, scales, zeros, 0, -128, 127)
    found = Fixed(ActivationRange(ACTIVATION_GRIDS["int8-dynamic-symmetric"]))(x)
    is_tie = x.abs() == x.abs().amax(1, keepdim=True)  # halfway between two levels
    torch.testing.assert_close(found[~is_tie], expected[~is_tie])
    assert ((found - x).abs() <= 0.501 * scales[:, None]).all()
