import argparse
import io
import tarfile
from pathlib import Path

import numpy as np
import pytest
import safetensors.torch
import torch
from PIL import Image
from torch import nn

from qadmm import QadmmError
from qadmm.recipes.checkpoints import load_checkpoint
from qadmm.recipes.networks import CifarResNet
from tests.networks import Zoo, assert_same, small_mlp, snapshot


def prefixed(state, prefix):
    return {prefix + name: value for name, value in state.items()}


FORMS = {
    "bare": lambda state: state,
    "nested": lambda state: {"ema": {k: v * 0 for k, v in state.items()}, "model": state, "optimizer": {"state": {}}},
    "deep": lambda state: {"trainer": [{"whatever": state}]},
    "lightning": lambda state: {"state_dict": prefixed(state, "net.") | {"loss.weight": torch.ones(3)}, "epoch": 1},
    "wrapped": lambda state: prefixed(state, "module._orig_mod."),
    "compiled inside": lambda state: {k.replace("0.", "0._orig_mod."): v for k, v in state.items()},
    "old batch norm": lambda state: {k: v for k, v in state.items() if "num_batches" not in k},
    "with records": lambda state: {"model": state, "args": argparse.Namespace(out=Path("x")), "best": np.float64(1)},
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("zipped", [True, False])
def test_forms(tmp_path, form, zipped):
    state, model = small_mlp().state_dict(), small_mlp()
    torch.save(FORMS[form](state), tmp_path / "c", _use_new_zipfile_serialization=zipped)
    load_checkpoint(model, tmp_path / "c")
    assert_same(model, state)


def test_half_precision_safetensors_with_a_tied_weight(tmp_path):
    source, model = Zoo().half(), Zoo()
    state = {name: value.contiguous() for name, value in source.state_dict().items() if name != "head.weight"}
    safetensors.torch.save_file(state, tmp_path / "c.bin")
    load_checkpoint(model, tmp_path / "c.bin")
    assert_same(model, source.float().state_dict())


@pytest.mark.parametrize(
    ("saved", "message"),
    [
        (small_mlp, r"pickled whole model.*state_dict\(\)"),
        (lambda: small_mlp()[:2].state_dict(), r"missing keys 3\.weight, 3\.bias"),
        (lambda: small_mlp().append(nn.Linear(3, 3)).state_dict(), r"extra keys 4\.weight"),
        (lambda: small_mlp()[:3].append(nn.Linear(24, 7)).state_dict(), "misshapen.*7 classes, and the model has 3"),
        (lambda: small_mlp().state_dict() | {"3.bias": torch.full((3,), torch.nan)}, r"Non-finite.*3\.bias"),
        (lambda: {"epoch": 3}, "no state_dict"),
    ],
)
def test_refusals(tmp_path, saved, message):
    torch.save(saved(), tmp_path / "c")
    model = small_mlp()
    before = snapshot(model)
    with pytest.raises(QadmmError, match=message):
        load_checkpoint(model, tmp_path / "c")
    assert_same(model, before)


def test_truncated_files(tmp_path):
    for zipped in (True, False):
        torch.save(small_mlp().state_dict(), tmp_path / "c", _use_new_zipfile_serialization=zipped)
        data = (tmp_path / "c").read_bytes()
        for length in range(0, len(data), 211):
            (tmp_path / "c").write_bytes(data[:length])
            with pytest.raises(QadmmError, match="damaged"):
                load_checkpoint(small_mlp(), tmp_path / "c")


def test_the_published_resnet_scores_81_percent(data_dir):
    model = CifarResNet(20).eval()
    load_checkpoint(model, data_dir / "checkpoints/resnet20-12fca82f.th")
    folder = data_dir / "cifar10-jpeg"
    files = {path.parts[-2:]: path.read_bytes() for path in folder.glob("test/*/*.jpg")}
    if not files:
        with tarfile.open(folder / "images.tar.xz", "r|xz") as archive:
            wanted = (member for member in archive if member.isfile() and member.name.startswith("test/"))
            files = {Path(member.name).parts[-2:]: archive.extractfile(member).read() for member in wanted}
    classes = sorted({name for name, _ in files})
    images = torch.from_numpy(np.stack([Image.open(io.BytesIO(data)).convert("RGB") for data in files.values()]))
    inputs = ((images / 255 - torch.tensor([0.485, 0.456, 0.406])) / torch.tensor([0.229, 0.224, 0.225])).movedim(3, 1)
    with torch.no_grad():
        guesses = torch.cat([model(part).argmax(1) for part in inputs.split(50)])
    right = guesses == torch.tensor([classes.index(name) for name, _ in files])
    assert 100 * right.float().mean() == pytest.approx(81.03, abs=0.05)
