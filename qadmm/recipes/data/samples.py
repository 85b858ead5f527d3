"""Samples for models that take whole records: texts, pairs of texts, images and sounds.

Each function gives a seeded draw of up to `count` from all that lies under `path`, in a random order. `column` is the
flag --column, and `without` the output folder.
"""

import os
import random
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeVar, cast

import numpy as np
from PIL import Image

from qadmm.errors import QadmmError
from qadmm.recipes.data import audio, columns
from qadmm.recipes.data.columns import PAIRS, Columns, field
from qadmm.recipes.data.documents import Document, documents, encodable, select_text, text_columns, text_of
from qadmm.recipes.data.drawing import draw
from qadmm.recipes.data.files import DataFile
from qadmm.recipes.data.formats import AUDIO, COLUMNAR, TABLES
from qadmm.recipes.data.record import Record
from qadmm.recipes.data.sources import find
from qadmm.recipes.vision.contrast import find_ranges
from qadmm.recipes.vision.images import ImageReader, is_image, usual_size

_TEXT_BYTES = 1 << 24
_Item = TypeVar("_Item")


def read_texts(
    path: Path, *, count: int, column: str | None = None, seed: int = 0, without: Path | None = None
) -> list[str]:
    """Each line of a text file is one text, and so is each record, or each message of a conversation."""
    return _draw_texts(_text_records(path, count, seed, without), column, path, count, seed)


def read_pairs(
    path: Path, *, count: int, column: str | None = None, seed: int = 0, without: Path | None = None
) -> list[tuple[str, str]]:
    """Two columns of each record, or the two sides of a tab in each line of a text file."""
    return _draw_pairs(_text_records(path, count, seed, without), column, path, count, seed)


def read_texts_or_pairs(
    path: Path, *, count: int, column: str | None = None, seed: int = 0, without: Path | None = None
) -> list[str] | list[tuple[str, str]]:
    """For a model that takes either: pairs if `column` names two, or the records have the usual names of a pair."""
    records = _text_records(path, count, seed, without)
    are_pairs = column.count(",") == 1 if column else any(map(_usual_pair, records[:1]))
    return (_draw_pairs if are_pairs else _draw_texts)(records, column, path, count, seed)


def read_images(
    path: Path,
    *,
    count: int,
    column: str | None = None,
    seed: int = 0,
    without: Path | None = None,
    side: int | None = None,
) -> list[Image.Image]:
    """Upright RGB images. To save memory, a large one is scaled down until its shorter side is `side`."""
    files = _media(path, "images", is_image, count, column, seed, without)
    if wrong := next((item for item in files if not isinstance(item, DataFile)), None):
        raise QadmmError(f"{wrong.place}: this is audio, and this model needs images.")
    ranges = find_ranges(cast(Any, map(DataFile.loaded, files)), None)
    return _shuffled([_image(file, side, ranges) for file in files], count, seed, f"{path} holds no images.")


def read_audio(
    path: Path,
    *,
    count: int,
    rate: int,
    column: str | None = None,
    seed: int = 0,
    without: Path | None = None,
    seconds: float = 30,
) -> list[np.ndarray]:
    """Mono float32 clips of up to `seconds`, at `rate` samples a second. Few long recordings give several each."""
    sounds = _media(path, "audio", lambda name: name.suffix.lower() in AUDIO, count, column, seed, without)
    each, generator = -(-count // max(len(sounds), 1)), random.Random(seed)
    clips = [clip for sound in sounds for clip in audio.clips(sound, rate, seconds, each, generator)]
    return _shuffled(clips, count, seed, f"{path} holds no audio.")


def _shuffled(items: Sequence[_Item], count: int, seed: int, if_empty: str) -> list[_Item]:
    if not items:
        raise QadmmError(if_empty)
    return random.Random(seed).sample(items, min(count, len(items)))


def _text_records(path: Path, count: int, seed: int, without: Path | None) -> list[Record]:
    selection = select_text(path, without)
    selection.describe()
    return draw(selection.files, size=_TEXT_BYTES, fewest=2 * count, seed=seed)


def _draw_texts(records: Sequence[Record], column: str | None, path: Path, count: int, seed: int) -> list[str]:
    texts = [text for record, one in documents(records, column) for text in _texts(record, one) if text.strip()]
    return list(map(encodable, _shuffled(texts, count, seed, f"{path} holds no text.")))


def _draw_pairs(
    records: Sequence[Record], column: str | None, path: Path, count: int, seed: int
) -> list[tuple[str, str]]:
    chosen = columns.choose(records, column, _pair_columns)
    pairs = [pair for record, names in chosen for pair in _pairs(record, names) if all(map(str.strip, pair))]
    drawn = _shuffled(pairs, count, seed, f"{path} holds no pairs of texts.")
    return [(encodable(first), encodable(second)) for first, second in drawn]


def _texts(record: Record, document: Document) -> list[str]:
    if not isinstance(document.content, str):
        return [message["content"] for message in document.content]
    return [document.content] if record.where else document.content.split("\n")


def _pair_columns(records: Sequence[Record]) -> Columns:
    if not records[0].where:
        return ()
    return _usual_pair(records[0]) or columns.exactly(2, text_columns(records), records, "pairs of texts")


def _usual_pair(record: Record) -> Columns:
    present = set(map(columns.plain_name, record.fields))
    return next((names for names in PAIRS if present.issuperset(names)), ())


def _pairs(record: Record, names: Columns) -> list[tuple[str, ...]]:
    if record.where:
        if len(names) != 2:
            raise QadmmError(
                "This model needs pairs of texts, so --column must name two, as in --column query,passage."
            )
        return [tuple(text_of(record, name) for name in names)]
    pairs = [tuple(line.split("\t")) for line in record.fields["text"].splitlines()]
    if 2 * sum(len(pair) == 2 for pair in pairs) < len(pairs):
        raise QadmmError(f"{record.file}: this model needs pairs of texts. Give two columns, or a tab in each line.")
    return [pair for pair in pairs if len(pair) == 2]


def _media(
    path: Path,
    kind: str,
    is_kind: Callable[[Path], bool],
    count: int,
    column: str | None,
    seed: int,
    without: Path | None,
) -> list[Any]:
    """Files or waveforms in the source's order: from Parquet and Arrow, or else from files, or else from a list."""
    source = find(path, without)
    for wanted in (_embeds_media, lambda file: is_kind(file.path), lambda file: file.suffix in TABLES):
        if any(map(wanted, source.files)):
            break
    selection = source.select(wanted, kind)
    selection.describe()
    if (files := selection.files)[0].suffix not in TABLES:
        return [files[at] for at in sorted(random.Random(seed).sample(range(len(files)), min(count, len(files))))]

    def infer(records: Sequence[Record]) -> Columns:
        return columns.exactly(1, columns.candidates(records, lambda one: _holds(one, is_kind)), records, kind)

    chosen = columns.choose(draw(files, size=0, fewest=count, seed=seed), column, infer)
    return [item for record, names in chosen for name in names for item in _cell(record, name)]


def _embeds_media(file: DataFile) -> bool:
    return file.suffix in COLUMNAR and file.path.stem != "metadata"


def _holds(value: Any, is_kind: Callable[[Path], bool]) -> bool:
    """Whether a cell may be of the kind. Bytes without a name are judged when they are decoded."""
    if isinstance(value, list):
        return _holds(value[0], is_kind)
    if isinstance(value, dict):
        name = Path(str(value.get("path") or ""))
        return is_kind(Path(f"_{name.suffix}")) if name.suffix else bool(value.keys() & {"bytes", "array"})
    return isinstance(value, bytes) or (isinstance(value, str) and is_kind(Path(f"_{Path(value[-16:]).suffix}")))


def _cell(record: Record, name: str) -> list[DataFile | audio.Waveform]:
    """A cell has the bytes of a file, its path from the table's folder, or a sound's samples. Of a list, the first."""
    value = field(record, name)
    value = next(iter(value), None) if isinstance(value, list) else value
    if isinstance(value, dict):
        if value.get("array") is not None:
            return [audio.Waveform(value["array"], value.get("sampling_rate"), record.place)]
        value = value.get("bytes") or value.get("path")
    if not value:
        return []
    if isinstance(value, bytes):
        return [DataFile.in_memory(Path(record.place), value)]
    if not isinstance(value, str) or not os.path.isfile(file := record.file.path.parent / value):  # noqa: PTH113
        raise QadmmError(f'{record.place}: "{name}" has neither the bytes of a file nor the path of one that exists.')
    return [DataFile.on_disk(file)]


def _image(stored: DataFile, side: int | None, ranges: dict[str, list[float]]) -> Image.Image:
    file = cast(Path, stored.loaded())  # the readers of images only open it and print it
    height, width = usual_size([file])
    scale = min(1, side / min(height, width)) if side else 1
    reader = ImageReader((round(height * scale), round(width * scale)), 3, interpolation="bicubic", ranges=ranges)
    return Image.fromarray(reader.read(file).transpose(1, 2, 0))
