"""The projection onto llama.cpp's codebooks of vectors, against trying every vector."""

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode

from qadmm import QadmmError
from qadmm.grids import as_grid


def every_vector(grid):
    words = torch.arange(2 ** round(8 * grid.code_bits), dtype=torch.int32)
    return grid.decode(grid.from_words(words[None])).view(-1, 8)


def errors(found, z, importance):
    return ((found - z).square() * importance).sum(-1)


@pytest.mark.parametrize(("name", "slack"), [("iq2_s", 1.00001), ("iq2_xs", 1.03), ("iq2_xxs", 1.03)])
def test_the_projection_against_brute_force(name, slack):
    grid, z, importance = as_grid(name), 2.7 * torch.randn(60, 8), torch.randn(60, 8).mul(0.7).exp()
    vectors = every_vector(grid)
    least = ((z * importance) @ vectors.T).mul_(-2).addmm_(importance, vectors.square().T).amin(1)
    least += errors(0, z, importance)
    found = grid.project_weighted_(z.clone(), importance)
    assert least.sum() * 0.9999 <= errors(found, z, importance).sum() <= least.sum() * slack


@pytest.mark.parametrize("name", ["iq2_xxs", "iq2_s", "iq3_xxs", "iq3_s"])
def test_other_devices_find_vectors_as_near_without_a_host_sync(name, monkeypatch):
    grid = as_grid(name)
    z, importance = torch.randn(50, 4, 32) * grid.bounds[1] / 2, torch.rand(1, 4, 32) + 0.1
    expected = grid.project_weighted_(z.clone(), importance)
    assert torch.equal(
        grid.decode(grid.from_words(grid.to_words(grid.encode(expected).flatten(1)))), expected.flatten(1)
    )
    with FakeTensorMode():
        assert grid.project(torch.empty(3, 16)).shape == (3, 16)
    monkeypatch.setattr(torch.Tensor, "is_cpu", property(lambda _: False))
    found = grid.project_weighted_(z.clone(), importance)
    torch.testing.assert_close(errors(found, z, importance), errors(expected, z, importance), rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("codes", [[5] * 8, [2] + [3] * 7], ids=["no such entry", "one minus sign"])
def test_codes_that_form_no_vector_are_refused(codes):
    with pytest.raises(QadmmError, match="iq2_xxs cannot hold these codes"):
        as_grid("iq2_xxs").to_words(torch.tensor([codes], dtype=torch.int8))
