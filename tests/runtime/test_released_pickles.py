"""Pickles that release 32860b3 made of `weights` and of a packed state_dict. Each has a weight on most grids."""

import io
from pathlib import Path

import pytest
import safetensors.torch
import torch

import qadmm
from qadmm.runtime import PackedWeight, tensor
from tests.networks import ZOO_WEIGHTS, Zoo, assert_same

RELEASED = Path(__file__).parents[1] / "released"


def expected(run):
    tensors = safetensors.torch.load_file(RELEASED / "pickles-v1-expected.safetensors")
    return {name.removeprefix(f"{run}/"): value for name, value in tensors.items() if name.startswith(run)}


@pytest.mark.parametrize("run", ["finalized", "calibrated"])
def test_pickled_weights_still_save_their_model(tmp_path, run):
    weights, model = torch.load(RELEASED / f"weights-v1-{run}.pt", weights_only=False), Zoo()
    model.load_state_dict(expected(run))
    assert list(weights) == ZOO_WEIGHTS and repr(weights) and str(weights)
    if run == "calibrated":
        assert weights.rounded == ("lstm.weight_ih_l0", "lstm.weight_hh_l0")
    qadmm.save(model, weights, tmp_path / "m")
    assert_same(qadmm.load(Zoo(), tmp_path / "m"), expected(run))


def test_a_packed_state_dict_still_loads(tmp_path):
    state, model = torch.load(RELEASED / "packed-state-v1.pt", weights_only=True), Zoo()
    assert all(isinstance(state[name], PackedWeight) for name in ZOO_WEIGHTS)
    model.load_state_dict(state)
    assert_same(model, expected("finalized"))
    qadmm.save(model, torch.load(RELEASED / "weights-v1-finalized.pt", weights_only=False), tmp_path / "m")
    packed = qadmm.load(Zoo(), tmp_path / "m", packed=True)
    packed.load_state_dict(state)
    assert all(torch.equal(packed.state_dict()[name], value) for name, value in expected("finalized").items())


def test_a_packed_state_dict_opens_on_the_meta_device():
    state = torch.load(RELEASED / "packed-state-v1.pt", "meta", weights_only=True)
    assert state["conv.weight"].is_meta and (state["conv.weight"] + 1).shape == (6, 8, 3, 3)


def test_the_released_import_path_works():
    from qadmm.export.packed.tensor import PackedWeight as Released

    assert Released is PackedWeight


def test_a_later_pickle_is_refused(monkeypatch):
    state, file = torch.load(RELEASED / "packed-state-v1.pt", weights_only=True), io.BytesIO()
    with monkeypatch.context() as patch:
        patch.setattr(tensor, "PICKLE_VERSION", 9)
        torch.save(state, file)
    with pytest.raises(qadmm.QadmmError, match=r"version 9.*Upgrade"):
        torch.load(io.BytesIO(file.getvalue()), weights_only=True)
