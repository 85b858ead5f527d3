"""Which files are read, as which split and class."""

import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
import torchvision
from PIL import Image

from qadmm import QadmmError
from qadmm.recipes.datasets import DataConfig, open_dataset
from tests.commands import write_images, write_splits


def read(**settings):
    return open_dataset(DataConfig(path="d", validation=0.0, **settings))


def counts(data):
    return len(data.train), len(data.validation or ()), len(data.test)


@pytest.mark.parametrize(
    "pattern",
    [
        "seg_{split}/seg_{split}/{name}",
        "archive/{Split} Set/{name}",
        "{split}2017/images/{name}",
        "flowers{Split}/{name}",
        "{split}ing_data/{name}/more",
        "{name}/{split}",
    ],
)
def test_splits_under_other_names(pattern):
    for split, count in (("train", 4), ("test", 2)):
        write_images("d", *(pattern.format(split=split, Split=split.title(), name=name) for name in "abc"), count=count)
    data = read()
    assert (data.class_names, counts(data)) == (["a", "b", "c"], (12, 0, 6))


@pytest.mark.parametrize(
    "folders",
    [
        ["bus", "car", "train"],
        ["bullet_train", "test_tube"],
        ["bus/1", "car/2", "train/3"],
        ["bullet_train/x", "bullet_train/y", "cat/z", "dog", "test_tube"],
    ],
)
def test_classes_that_sound_like_splits(folders):
    write_images("d", *folders)
    assert read().class_names == sorted({folder.split("/")[0] for folder in folders})


@pytest.mark.parametrize(
    ("folders", "message", "way_on", "classes"),
    [
        (["train", "test1"], "look like splits", {"train_folder": "."}, ["test1", "train"]),
        (["val/a", "val/b", "test/a", "test/b"], "look like splits", {"train_folder": "val"}, ["a", "b"]),
        (["x/a", "x/b", "y/a", "y/b"], "same subfolders", {"train_folder": "x", "test_folder": "y"}, ["a", "b"]),
        (["x/a", "x/b", "y/a", "y/b"], "same subfolders", {"train_folder": "."}, ["x", "y"]),
        (["train1/a", "train1/b", "train2/a", "train2/c"], "Each of", {"train_folder": "train2"}, ["a", "c"]),
        (["seg_train/a", "seg_train/b", "seg_pred"], "could be a class", {"train_folder": "seg_train"}, ["a", "b"]),
        (["train/a", "train/b", "test/unknown"], "lack: unknown", {"test_folder": ""}, ["a", "b"]),
    ],
)
def test_an_unclear_layout_is_refused_with_a_way_on(folders, message, way_on, classes):
    write_images("d", *folders, count=5)
    with pytest.raises(QadmmError, match=message) as refusal:
        read()
    assert f"data.{next(iter(way_on))}=" in str(refusal.value) and read(**way_on).class_names == classes


def test_every_file_is_read_or_accounted_for(capsys):
    write_splits("d", "ab")
    write_images(".", "elsewhere", "d/pred", "d/train/a/album.jpg")
    a = Path("d/train/a")
    (a / "linked").symlink_to(Path("elsewhere").resolve())
    (a / "circle").symlink_to("..")
    (a / "unmounted").symlink_to("/no/such/disk")
    (a.parent / "empty").mkdir()
    for name, kind in (("x.avif", "AVIF"), ("x.jp2", "JPEG2000"), ("no suffix", "JPEG"), ("x.jpg_large", "JPEG")):
        Image.new("RGB", (8, 8)).save(a / name, kind)
    for name in ("notes.txt", "._0.png", "scan.dcm"):
        (a / name).write_text("no image")
    data, warnings = read(), capsys.readouterr().err
    assert counts(data) == (6 + 3 + 3 + 4, 0, 6)
    assert "22 read, 8 passed over" in data.notes[0] and "empty" in data.notes[1]
    assert all(name in warnings for name in ("pred", "scan.dcm", "unmounted"))
    shutil.copy(a / "scan.dcm", "d/train/empty")
    with pytest.raises(QadmmError, match="empty has only images that cannot be read"):
        read()


def test_an_earlier_runs_plot_is_no_class():
    write_images("d", "a", "b", count=5)
    Path("d/runs/finetune").mkdir(parents=True)
    Path("d/runs/finetune/report.json").touch()
    shutil.copy("d/a/0.png", "d/runs/finetune/training.png")
    assert read().class_names == ["a", "b"]


def test_a_set_too_large_to_keep_gives_the_same_batches(monkeypatch):
    write_splits("d", size=(6, 10))
    kept = read(image_size=[4, 8])
    monkeypatch.setattr("qadmm.recipes.vision.sources._CACHE_BYTES", 0)
    batches = [next(data.sample(9, torch.device("cpu"))) for data in (kept, read(image_size="4x8"))]
    assert batches[0][0].shape == (9, 3, 4, 8)
    torch.testing.assert_close(*batches, rtol=0, atol=0)


@pytest.mark.parametrize("protocol", [2, 4, 5])
@pytest.mark.parametrize("kind", [torchvision.datasets.CIFAR10, torchvision.datasets.CIFAR100])
def test_cifar_is_read_as_torchvision_reads_it(monkeypatch, kind, protocol):
    random, folder = np.random.default_rng(0), Path("d", kind.base_folder)
    folder.mkdir(parents=True)
    key = "fine_labels" if "100" in folder.name else "labels"
    for name, _ in kind.train_list + kind.test_list:
        batch = {"data": random.integers(0, 256, (4, 3072), np.uint8), key: list(random.integers(0, 3, 4))}
        (folder / name).write_bytes(pickle.dumps(batch, protocol))
    (folder / kind.meta["filename"]).write_bytes(pickle.dumps({kind.meta["key"]: ["z", "y", "x"]}, protocol))
    monkeypatch.setattr("torchvision.datasets.cifar.check_integrity", lambda *_: True)
    data = read()
    for split, theirs in ((data.train, kind("d")), (data.test, kind("d", train=False))):
        assert np.array_equal(split.fetch(split.index).movedim(1, 3), theirs.data)
        assert (split.labels.tolist(), data.class_names) == (theirs.targets, theirs.classes)


def test_cifar_as_python_2_pickled_it_and_in_binary():
    pixels = bytes(range(256)) * 24
    array = (
        b"cnumpy.core.multiarray\n_reconstruct\ncnumpy\nndarray\nK\x00\x85U\x01b\x87R(K\x01K\x02M\x00\x0c\x86"
        b"cnumpy\ndtype\nU\x02u1K\x00K\x01\x87R(K\x03U\x01|NNNJ\xff\xff\xff\xffJ\xff\xff\xff\xffK\x00tb\x89"
        b"T\x00\x18\x00\x00" + pixels + b"tb"
    )
    pickled = b"\x80\x02}(U\x04data" + array + b"U\x06labels](K\x01K\x00eu."
    assert pickle.loads(pickled, encoding="latin1")["data"].tobytes() == pixels
    for suffix, contents in (("", pickled), (".bin", b"\1" + pixels[:3072] + b"\0" + pixels[3072:])):
        shutil.rmtree("d", ignore_errors=True)
        Path("d").mkdir()
        for name in ("data_batch_1", "test_batch"):
            Path("d", name + suffix).write_bytes(contents)
        test = read().test
        assert (test.fetch(test.index).numpy().tobytes(), test.labels.tolist()) == (pixels, [1, 0])
        Path("d", name + suffix).write_bytes(contents[:-9])
        with pytest.raises(QadmmError, match=r"test_batch.* is truncated"):
            read()
