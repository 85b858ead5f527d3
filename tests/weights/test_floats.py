"""FP8 and NVFP4 against torch's own float8 dtype."""

import pytest
import torch

from qadmm import QuantizedWeight
from qadmm.grids import Codebook, as_grid
from qadmm.weights import Layout
from qadmm.weights.floats import e2m1_codes, e4m3_scales, global_scale, share_global_scale

E2M1 = torch.tensor([0, 0.5, 1, 1.5, 2, 3, 4, 6, 0, -0.5, -1, -1.5, -2, -3, -4, -6])


def nvfp4(values):
    return QuantizedWeight.nearest(values, as_grid("nvfp4"), Layout(values.shape))


def as_an_engine_reads(weight, shared):
    return E2M1[e2m1_codes(weight).long()] * (e4m3_scales(weight, shared).float() / shared).repeat_interleave(16, 1)


def test_fp8_rounds_like_the_cast():
    grid, every = as_grid("fp8"), torch.arange(127, dtype=torch.uint8).view(torch.float8_e4m3fn).float()
    z = torch.cat([every, -(every[1:] + every[:-1]) / 2, torch.randn(3000) * torch.logspace(-4, 3, 3000)])
    expected = z.clamp(-448, 448).to(torch.float8_e4m3fn).float()
    assert torch.equal(grid.project(z), expected)
    assert torch.equal(grid.decode(grid.encode(z)), expected)
    torch.testing.assert_close(grid.soft_project_(z.clone(), 0.3), Codebook(grid.levels).soft_project_(z.clone(), 0.3))


@pytest.mark.parametrize("size", [0, 1e-12, 1, 1e12])
def test_an_engine_reads_nvfp4_exactly_also_in_bfloat16(size):
    weight = nvfp4(torch.randn(24, 64) * torch.logspace(-7, 0, 24)[:, None] * size)
    assert torch.equal(as_an_engine_reads(weight, global_scale([weight])), weight.dequantize(torch.bfloat16).float())
    assert torch.equal(weight.scheme.unpack_scales(weight.scheme.pack_scales(weight.placement)).scale, weight.scales)


def test_searched_scales_beat_the_usual_ones():
    groups = torch.randn(64, 4, 16)
    shared = 448 * 6 / groups.abs().max()
    scales = (groups.abs().amax(2, keepdim=True) / 6 * shared).to(torch.float8_e4m3fn).float() / shared
    usual = (groups[..., None] - scales[..., None] * E2M1).square().amin(3).sum()
    assert (nvfp4(groups.flatten(1)).dequantize() - groups.flatten(1)).square().sum() < 0.8 * usual


def test_fused_layers_share_a_global_scale_and_only_dead_rows_change():
    weights = [nvfp4(torch.randn(4, 64) * size) for size in (100, 1, torch.tensor([[1], [1], [1], [3e-4]]))]
    shared, held = global_scale(weights), share_global_scale(weights)
    assert all(
        torch.equal(as_an_engine_reads(old, shared), new.dequantize()) for old, new in zip(weights, held, strict=True)
    )
    change = torch.cat([new.dequantize() - old.dequantize() for old, new in zip(weights, held, strict=True)])
    assert not change[:-1].any()
    assert 0 < change.abs().max() < 2**-15 * weights[0].dequantize().abs().max()
