import itertools

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from qadmm import Codebook, Lattice, QadmmError, QuantizedWeight
from qadmm.grids import Scales, as_grid, grid_from_json
from qadmm.weights import Layout

LEVELS = {
    as_grid("sign"): [-1, 1],
    as_grid("binary"): [-1, 1],
    as_grid("ternary"): [-1, 0, 1],
    as_grid("int2"): [-1.5, -0.5, 0.5, 1.5],
    as_grid("int2-zp"): [-2, -1, 0, 1],
    **{as_grid(f"int{bits}"): range(-(2 ** (bits - 1)), 2 ** (bits - 1)) for bits in range(3, 9)},
    Lattice(8): range(-400, 401, 8),
    Lattice(0.1, -0.25, 0.3): [-0.2, -0.1, 0, 0.1, 0.2, 0.3],
    Lattice(2, low=3): range(4, 400, 2),
    Codebook([4, -1, 0.5, 0, 1, -4]): [-4, -1, 0, 0.5, 1, 4],
}
each_grid = pytest.mark.parametrize("grid", LEVELS, ids=lambda grid: grid.name)


@each_grid
@given(values=st.lists(st.floats(-200, 200) | st.floats(-2, 2), min_size=1, max_size=20))
def test_projection_is_the_nearest_level(grid, values):
    z, levels = torch.tensor(values, dtype=torch.float64), torch.tensor(list(LEVELS[grid]), dtype=torch.float64)
    projected = grid.project(z)
    torch.testing.assert_close((projected - z).abs(), (z[:, None] - levels).abs().amin(1))
    assert (projected[:, None] - levels).abs().amin(1).max() < 1e-12
    assert torch.equal(grid.decode(grid.encode(z), z.dtype), projected)
    assert grid.holds(grid.encode(z)).all()


@each_grid
def test_soft_projection_goes_from_clipping_to_the_projection(grid):
    z = (torch.randn(500, dtype=torch.float64) * 3).sort().values
    torch.testing.assert_close(grid.soft_project_(z.clone(), torch.tensor(1.0)), z.clamp(*grid.bounds))
    torch.testing.assert_close(grid.soft_project_(z.clone(), torch.tensor(1e-9)), grid.project(z))
    assert (grid.soft_project_(z.clone(), torch.tensor(0.4)).diff() > -1e-12).all()


def test_zero_goes_to_plus_one():
    assert as_grid("sign").project(torch.tensor([0.0, -0.0])).tolist() == [1, 1]


@pytest.mark.parametrize(("name", "slack"), [("binary", 1e-5), ("ternary", 1e-5), ("int2", 0.02)])
def test_fitted_scale_matches_a_search_over_all_codes(name, slack):
    grid, rows = as_grid(name), torch.randn(100, 6)
    codes = torch.tensor(list(itertools.product(LEVELS[grid], repeat=6)), dtype=torch.float32)
    explained = ((rows @ codes.T).square() / codes.square().sum(1).clamp_min(1e-9)).amax(1)
    best = (rows.square().sum(1) - explained).sum()
    assert (grid.quantize(rows, grid.fit(rows)) - rows).square().sum() <= best * (1 + slack)


@pytest.mark.parametrize("grid", [as_grid("int3"), as_grid("int4"), as_grid("int8"), Codebook([-4, -1, 0, 1, 2])])
def test_fitted_scale_is_close_to_a_dense_search(grid):
    rows = torch.randn(20, 400)
    errors = [(grid.quantize(rows, Scales(scale)) - rows).square().sum(1) for scale in torch.logspace(-2.5, 0.5, 600)]
    assert (grid.quantize(rows, grid.fit(rows)) - rows).square().sum() <= 1.04 * torch.stack(errors).amin(0).sum()


def test_a_zero_point_helps_lopsided_rows():
    rows = torch.rand(8, 100)
    plain, shifted = ((g.quantize(rows, g.fit(rows)) - rows).norm() for g in map(as_grid, ("int3", "int3-zp")))
    assert shifted < 0.6 * plain


@each_grid
def test_zero_and_tiny_rows(grid):
    weight = torch.stack([torch.zeros(40), torch.randn(40) * 1e-9]).bfloat16()
    values = QuantizedWeight.nearest(weight, grid, Layout((2, 40))).dequantize()
    assert values.isfinite().all()
    if grid.scaled:
        assert not values[0].any()
        assert (values[1] - weight[1]).norm() < 0.75 * weight[1].float().norm()


@given(rows=st.integers(1, 5), columns=st.integers(1, 40), group=st.integers(1, 50), axis=st.sampled_from([0, 1]))
def test_each_group_has_its_own_scale(rows, columns, group, axis):
    matrix = torch.randn(rows, columns, generator=torch.Generator().manual_seed(group))
    expected = torch.cat([part.sign() * part.abs().mean(1, keepdim=True) for part in matrix.split(group, 1)], 1)
    weight = matrix.T if axis else matrix
    values = QuantizedWeight.nearest(weight, as_grid("binary"), Layout(tuple(weight.shape), axis, group)).dequantize()
    torch.testing.assert_close(values.T if axis else values, expected)


@each_grid
def test_json_round_trip(grid):
    assert grid_from_json(grid.to_json()) == grid


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: as_grid("ternery"), "Did you mean 'ternary'"),
        (lambda: Lattice(0), "positive"),
        (lambda: Lattice(8, 1, 7), "No multiple"),
        (lambda: Codebook([1, 1]), "distinct"),
        (lambda: Codebook([0, float("nan")]), "finite"),
    ],
)
def test_bad_grids(make, message):
    with pytest.raises(QadmmError, match=message):
        make()
