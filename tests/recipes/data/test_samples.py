"""Texts, pairs, images and sounds, from folders, archives and tables."""

import io
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from qadmm import QadmmError
from qadmm.recipes.data.samples import read_audio, read_images, read_pairs, read_texts, read_texts_or_pairs

arrow = pytest.importorskip("pyarrow")
parquet = pytest.importorskip("pyarrow.parquet")
soundfile = pytest.importorskip("soundfile")

PAIRS = [(f"query {number} here", f"passage {number} there") for number in range(40)]


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("set").mkdir()


def table(name, **columns):
    parquet.write_table(arrow.table(columns), name)
    return Path(name)


def tone(rate, seconds=0.5):
    return (np.sin(2 * np.pi * 440 * np.arange(int(rate * seconds)) / rate) / 2).astype(np.float32)


def test_texts_are_a_seeded_draw_of_lines_or_records():
    texts = [query for query, _ in PAIRS]
    Path("a.txt").write_text("\n\n".join(texts))
    drawn = read_texts(Path("a.txt"), count=10)
    assert drawn == read_texts(table("a.parquet", sentence=texts, label=range(40)), count=10)
    assert len(set(drawn) & set(texts)) == 10 and drawn != read_texts(Path("a.txt"), count=10, seed=1)
    assert sorted(read_texts(Path("a.txt"), count=99)) == sorted(texts)


def test_pairs():
    queries, passages = zip(*PAIRS, strict=True)
    Path("a.txt").write_text("\n".join(map("\t".join, PAIRS)))
    Path("a.jsonl").write_text("\n".join(map(json.dumps, PAIRS)))
    known = table("known.parquet", passage=passages, note=passages, query=queries)
    for path in (Path("a.txt"), Path("a.jsonl"), known):
        assert set(read_pairs(path, count=99)) == set(PAIRS)
    three = table("three.parquet", a=passages, b=passages, c=queries)
    assert set(read_pairs(three, count=99, column="c,a")) == set(PAIRS)
    assert (
        set(read_texts_or_pairs(known, count=99))
        == set(read_texts_or_pairs(three, count=99, column="c,a"))
        == set(PAIRS)
    )
    assert set(read_texts_or_pairs(three, count=99, column="c")) == set(queries)
    for column, message in ((None, "columns a, b, c .* --column a,b"), ("a", "must name two")):
        with pytest.raises(QadmmError, match=message):
            read_pairs(three, count=1, column=column)


def places(suffix):
    """The files in the folder `set`, and the same in each other form."""
    files = sorted(Path("set").glob(f"*{suffix}"))
    Path("set/labels.txt").write_text("cat")
    Path("list.csv").write_text("\n".join(["label,file", *(f"cat,{file}" for file in files)]))
    cells = [{"bytes": file.read_bytes(), "path": file.name} for file in files]
    archives = [Path(shutil.make_archive("set", kind, "set")) for kind in ("zip", "gztar")]
    return [Path("set"), *archives, Path("list.csv"), table("a.parquet", item=cells, label=range(len(files)))]


def test_images_are_the_same_from_each_place():
    pixels = np.random.default_rng(0).integers(256, size=(3, 12, 20, 3), dtype=np.uint8)
    for number, values in enumerate(pixels):
        Image.fromarray(values).save(f"set/{number}.png")
    for path in places(".png"):
        assert {image.tobytes() for image in read_images(path, count=9)} == {values.tobytes() for values in pixels}
        assert [image.size for image in read_images(path, count=2, side=6)] == [(10, 6)] * 2


def test_images_are_upright_and_deep_ones_keep_their_contrast():
    exif = Image.Exif()
    exif[274] = 6
    Image.new("L", (20, 12)).save("turned.jpg", exif=exif)
    assert [(image.size, image.mode) for image in read_images(Path("turned.jpg"), count=1)] == [((12, 20), "RGB")]
    Image.fromarray(np.array([[0, 2048, 4095]], np.uint16)).save("deep.png")
    assert np.asarray(read_images(Path("deep.png"), count=1)[0])[0, :, 0].tolist() == [0, 128, 255]


def test_audio_is_mono_and_resampled_from_each_place():
    soundfile.write("set/a.flac", np.stack([1.5 * tone(44100), 0.5 * tone(44100)], 1), 44100)
    soundfile.write("set/b.flac", tone(8000), 8000)
    numbers = table("numbers.parquet", audio=[{"array": tone(22050), "sampling_rate": 22050}] * 2)
    for path in (*places(".flac"), numbers):
        clips = read_audio(path, count=9, rate=16000)
        assert [clip.dtype for clip in clips] == [np.float32] * 2
        np.testing.assert_allclose(np.stack(clips)[:, 200:-200], [tone(16000)[200:-200]] * 2, atol=2e-3)


def test_a_long_recording_gives_several_clips():
    soundfile.write("long.wav", np.repeat(np.arange(11) / 16, 200)[:2050], 100)
    clips = read_audio(Path("long.wav"), count=99, rate=100, seconds=2)
    assert sorted(clip.tolist() for clip in clips) == [[level / 16] * 200 for level in range(10)]
    assert len(read_audio(Path("long.wav"), count=3, rate=100, seconds=2)) == 3


READERS = {"text": read_texts, "pairs": read_pairs, "images": read_images}
READERS["audio"] = lambda path, count: read_audio(path, count=count, rate=16000)


@pytest.mark.parametrize(
    ("kind", "path", "message"),
    [
        ("text", "a.wav", "is audio"),
        ("text", "images.parquet", "needs text"),
        ("pairs", "set", "needs pairs of texts"),
        ("images", "set", r"holds no images\. It holds only a\.txt"),
        ("images", "a.wav", "Cannot read the image"),
        ("images", "sounds.parquet", "needs images"),
        ("images", "list.csv", "line 2: .* one that exists"),
        ("audio", "set", "holds no audio"),
        ("audio", "images.parquet", r"Cannot read the audio .*row 1"),
        ("audio", "damaged.wav", r"Cannot read the audio damaged\.wav"),
        ("audio", "empty.wav", "is empty"),
        ("audio", "nan.wav", "not finite"),
    ],
)
def test_data_of_the_wrong_kind_is_refused(kind, path, message):
    Path("set/a.txt").write_text("a cat")
    Path("list.csv").write_text("label,file\ncat,gone.png")
    Path("damaged.wav").write_bytes(b"RIFF" + bytes(99))
    for name, samples in (("a.wav", tone(800)), ("empty.wav", np.zeros(0)), ("nan.wav", np.full(9, np.nan))):
        soundfile.write(name, samples, 800, "FLOAT")
    Image.new("L", (2, 2)).save(picture := io.BytesIO(), "PNG")
    table("images.parquet", image=[{"bytes": picture.getvalue(), "path": None}], label=["cat"])
    table("sounds.parquet", audio=[{"bytes": Path("a.wav").read_bytes(), "path": "a.wav"}])
    with pytest.raises(QadmmError, match=message):
        READERS[kind](Path(path), count=2)
