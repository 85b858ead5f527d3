"""Takes a seeded, uniform sample of a source's records in bounded memory and time."""

import heapq
import random
from collections.abc import Iterable, Sequence

from tqdm.auto import tqdm

from qadmm.recipes.data.files import DataFile
from qadmm.recipes.data.formats import FilePart, parts
from qadmm.recipes.data.record import LazyRecord, Record

_RECORD_BYTES = 500  # what Python adds to each
_SCANNED_BYTES = 1 << 31
_FEWEST_PARTS = 32


def draw(files: Sequence[DataFile], *, size: int, fewest: int, seed: int) -> list[Record]:
    """Records of up to `size` bytes in all, or else `fewest` records, in the source's order."""
    generator = random.Random(seed)
    chosen = _choose([part for file in files for part in parts(file)], max(_SCANNED_BYTES, size), generator)
    records = (record for part in chosen for record in part.read())
    shown = tqdm(records, "Reading", unit=" records", unit_scale=True, leave=False, disable=None, delay=2)
    return _reservoir(shown, size, fewest, generator)


def _choose(parts: list[FilePart], size: int, generator: random.Random) -> list[FilePart]:
    """All the parts of a small source, and random ones of a large one, which would take hours to read."""
    chosen: list[int] = []
    for index in generator.sample(range(len(parts)), len(parts)):
        if size <= 0 and len(chosen) >= _FEWEST_PARTS:
            break
        chosen.append(index)
        size -= parts[index].size
    return [parts[index] for index in sorted(chosen)]


def _reservoir(records: Iterable[LazyRecord], size: int, fewest: int, generator: random.Random) -> list[Record]:
    """Give each record a random key, and keep those with the highest keys."""
    kept: list[tuple[float, int, Record]] = []
    threshold, held = -1.0, 0
    for index, read in enumerate(records):
        if (key := generator.random()) > threshold:
            record = read()
            heapq.heappush(kept, (key, index, record))
            held += record.size + _RECORD_BYTES
            while held > size and len(kept) > fewest:
                threshold, _, dropped = heapq.heappop(kept)
                held -= dropped.size + _RECORD_BYTES
    return [record for _, _, record in sorted(kept, key=lambda entry: entry[1])]
