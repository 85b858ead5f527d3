import argparse
import collections
import datetime
import enum
import gzip
import io
import json
import os
import pickle
import random
import tarfile
from pathlib import Path

import numpy as np
import pytest
import safetensors.torch
import torch
from PIL import Image
from torch import nn
from torch.nn.utils import prune

from qadmm import QadmmError
from qadmm.recipes.checkpoints import load_checkpoint
from qadmm.recipes.networks import CifarResNet
from tests.networks import Zoo, assert_same, small_mlp, snapshot


def prefixed(state, prefix):
    return {prefix + name: value for name, value in state.items()}


class Stage(enum.Enum):
    FIT = 1


class Record(dict):
    """A mapping of the user's own, as config libraries have."""


def records():
    loop = Record(kind=Stage.FIT, at=datetime.datetime(2020, 1, 1), seen={1, 2}, log=collections.deque([0.5]))
    loop["itself"] = loop
    return [loop, np.random.get_state(), random.getstate(), np.array(["a"]), torch.optim.Adam, torch.get_rng_state()]


FORMS = {
    "among objects": lambda state: Record(model=Record(state), rest=records()),
    "views and parameters": lambda state: {
        "rest": records(),
        "model": {k: nn.Parameter(torch.stack([v.T * 0, v.T])[1].T) if v.dim() == 2 else v for k, v in state.items()},
    },
    "with a loss module": lambda state: {"state_dict": state, "hyper_parameters": {"loss": nn.CrossEntropyLoss()}},
    "counters beside it": lambda state: state | {"epoch": torch.tensor(3), "0.total_ops": torch.ones(1)},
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


@pytest.mark.parametrize("protocol", [3, 4, 5])
@pytest.mark.parametrize("zipped", [True, False])
def test_other_pickle_protocols(tmp_path, protocol, zipped):
    state, model = small_mlp().bfloat16().state_dict(), small_mlp().bfloat16()
    torch.save([state, records()], tmp_path / "c", pickle_protocol=protocol, _use_new_zipfile_serialization=zipped)
    load_checkpoint(model, tmp_path / "c")
    assert_same(model, state)


class Call:
    def __init__(self, *call):
        self.call = call

    def __reduce__(self):
        return self.call


def test_nothing_in_a_checkpoint_is_called(tmp_path):
    state, mark = small_mlp().state_dict(), tmp_path / "mark"
    torch.save({"model": state, "note": Call(Path.touch, (mark,))}, tmp_path / "c")
    load_checkpoint(small_mlp(), tmp_path / "c")
    torch.save({"model": state, "note": Call(os.mkdir, (str(mark),))}, tmp_path / "c")
    with pytest.raises(QadmmError, match=r"calls \w+\.mkdir.*run code"):
        load_checkpoint(small_mlp(), tmp_path / "c")
    assert not mark.exists()


@pytest.mark.parametrize(
    ("form", "taken", "other"),
    [
        (lambda a, b: {"state_dict_ema": b, "state_dict": a}, "state_dict", "state_dict_ema"),
        (lambda a, b: {"state_dict": prefixed(b, "teacher.") | prefixed(a, "own.")}, "state_dict.own", "teacher"),
        (lambda a, b: prefixed(b, "ema.module.") | a, ".", "ema"),
        (lambda a, b: a | prefixed(b, "module."), ".", "module"),
        (lambda a, b: {"swa": b, "net": {k: v for k, v in a.items() if "batches" not in k}}, "net", "swa"),
        (lambda a, b: [a, b], "0", "1"),
    ],
)
def test_of_two_copies_one_is_named_and_either_can_be_chosen(tmp_path, form, taken, other):
    first, second, model = small_mlp().state_dict(), small_mlp().state_dict(), small_mlp()
    torch.save(form(first, second), tmp_path / "c")
    (note,) = load_checkpoint(model, tmp_path / "c")
    assert f"under '{taken}'" in note and other in note.partition("--checkpoint-key")[2]
    assert_same(model, first)
    load_checkpoint(model, tmp_path / "c", other)
    assert_same(model, second)
    with pytest.raises(QadmmError, match="Unknown checkpoint key"):
        load_checkpoint(model, tmp_path / "c", "best")


@pytest.mark.parametrize("head", [nn.Linear(24, 7), nn.Linear(24, 3), nn.Identity(), nn.Sequential(nn.Linear(24, 9))])
def test_a_new_head_keeps_its_own_values(tmp_path, head):
    source, model = small_mlp()[:3].append(head), small_mlp()
    torch.save(source.state_dict(), tmp_path / "c")
    expected = snapshot(model) | source[:3].state_dict()
    load_checkpoint(model, tmp_path / "c", new_head=True)
    assert_same(model, expected)


@pytest.mark.parametrize(
    ("name", "save"), [("model.safetensors", safetensors.torch.save_file), ("pytorch_model.bin", torch.save)]
)
def test_shards(tmp_path, name, save):
    state, index = small_mlp().state_dict(), tmp_path / f"{name}.index.json"
    where = {key: name.replace(".", f"-{number}-of-9.") for number, key in enumerate(state)}
    for key, file in where.items():
        save({key: state[key]}, tmp_path / file)
    index.write_text(json.dumps({"meta": {}, "weight_map": where}, separators=",:"))
    for path in (tmp_path, index, tmp_path / file):
        load_checkpoint(model := small_mlp(), path)
        assert_same(model, state)
    for shard, message in (("gone.bin", "not beside it: gone.bin"), ("../x.bin", "outside its folder")):
        index.write_text(json.dumps({"weight_map": where | {key: shard}}))
        with pytest.raises(QadmmError, match=message):
            load_checkpoint(model, tmp_path)


@pytest.mark.parametrize(
    ("write", "cause"),
    [
        (lambda path: path.write_bytes(gzip.compress(b"weights")), "compressed"),
        (lambda path: path.write_text("<!DOCTYPE html>"), "web page"),
        (lambda path: path.write_bytes(pickle.dumps(small_mlp().state_dict())), "torch.save did not write"),
        (lambda path: np.savez(path.open("wb"), weight=[1]), "torch.save did not write"),
        (lambda path: torch.save(small_mlp(), path, _use_new_zipfile_serialization=False), "whole model"),
        (lambda path: path.mkdir(), "folder with no weights"),
    ],
)
def test_a_sound_file_of_another_kind_is_not_called_damaged(tmp_path, write, cause):
    write(tmp_path / "c")
    with pytest.raises(QadmmError, match=cause):
        load_checkpoint(small_mlp(), tmp_path / "c")


def test_a_pruned_checkpoint_fills_a_plain_model(tmp_path):
    source, model = small_mlp(), small_mlp()
    prune.l1_unstructured(source[3], "weight", 0.5)
    torch.save(source.state_dict(), tmp_path / "c")
    load_checkpoint(model, tmp_path / "c")
    assert torch.equal(model[3].weight, source[3].weight)


def test_a_flipped_bit_in_a_weight_is_noticed(tmp_path):
    state = small_mlp().state_dict()
    torch.save(state, tmp_path / "c")
    data = bytearray((tmp_path / "c").read_bytes())
    data[data.index(state["3.weight"].numpy().tobytes())] ^= 1
    (tmp_path / "c").write_bytes(data)
    with pytest.raises(QadmmError, match="damaged"):
        load_checkpoint(small_mlp(), tmp_path / "c")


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
        (
            lambda: small_mlp()[:3].append(nn.Linear(24, 7)).state_dict(),
            "misshapen.*7 classes, and the model has 3.*--new-head",
        ),
        (lambda: small_mlp().state_dict() | {"3.bias": torch.full((3,), torch.nan)}, r"Non-finite.*3\.bias"),
        (lambda: small_mlp().state_dict() | {"3.bias": torch.ones(3).char()}, r"no float values in 3\.bias"),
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
