"""Sets some batches aside, and repeats the others for as long as training needs."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves
from torch.utils.data import BatchSampler, DataLoader, DistributedSampler, IterableDataset

from qadmm.calibration.checkpoint import checksum
from qadmm.errors import QadmmError, warn_user
from qadmm.model.inputs import as_inputs
from qadmm.model.running import each_batch

_MOST_HELD_OUT, _HELD_OUT_EVERY = 4, 10
_SAMPLES = 32
_MOST_KEPT_BYTES = 1 << 31
_CALIBRATION_BATCHES, _CALIBRATION_FLOATS, _CALIBRATION_INTEGERS = 32, 19_000_000, 1 << 16
"""Calibration holds the activations of all its batches. These are about 128 images of 224 pixels, or 64k tokens."""
_LOADER_SETTINGS = ("num_workers", "collate_fn", "pin_memory", "timeout", "worker_init_fn", "multiprocessing_context")


class Data(NamedTuple):
    held_out: list[Any]
    one_pass: Callable[[int], Iterable[Any]]
    """The training batches of the pass with this number. A pass may be broken off and begun again."""
    samples: Callable[[], list[Any]] = list
    """Some of the training data that depend on no shuffling, if there is a way to have such."""
    is_repeatable: bool = False
    """Whether the same call surely gives the same batches."""

    def fingerprint(self) -> int:
        """A checksum of the held-out batches and the `samples`."""
        return checksum(tensor for batch in (*self.held_out, *self.samples()) for tensor in _tensors(batch))

    def training(self, first: int = 0) -> Iterator[Any]:
        """The batches from step `first` on, without end."""
        return (batch for _, batch in self.numbered(first))

    def numbered(self, first: int) -> Iterator[tuple[int, Any]]:
        """The same, each after the number of its pass."""
        for number in itertools.count():
            batches = self.one_pass(number)
            if isinstance(batches, Sequence) and batches:  # its items may be costly to make
                yield from ((number, batches[index]) for index in range(first, len(batches)))
                first = max(first - len(batches), 0)
                continue
            for batch in each_batch(batches, "distill"):
                if not first:
                    yield number, batch
                first = max(first - 1, 0)

    def calibration(self) -> list[Any]:
        """The first training batches, as many as calibration has use and room for."""
        chosen, load = [], 0.0
        for batch in itertools.islice(each_batch(self.one_pass(0), "distill"), _CALIBRATION_BATCHES):
            chosen.append(batch)
            shares = (x.numel() / _calibration_limit(x) for x in _tensors(batch))
            if (load := load + max(shares, default=0)) >= 1:
                break
        return chosen


def split(batches: Iterable[Any], held_out: Iterable[Any] | None) -> Data:
    """Without `held_out`, one batch in ten is set aside, and at most four. No later pass meets them again."""
    data = _split(batches, held_out)
    is_repeatable = isinstance(batches, list | tuple) and isinstance(held_out, list | tuple | None)
    return data._replace(samples=partial(_samples, batches, data), is_repeatable=is_repeatable)


def _samples(batches: Iterable[Any], data: Data) -> list[Any]:
    if isinstance(batches, list | tuple):
        return [*batches[:: max(len(batches) // _SAMPLES, 1)], torch.tensor(len(batches))]
    with _seeded():
        if type(batches) is DataLoader and _is_indexed(batches):
            first = [[0]] if isinstance(batches.batch_sampler, BatchSampler) else []
            with suppress(LookupError, TypeError):  # its keys need not be numbers
                return list(DataLoader(batches.dataset, batch_sampler=first, collate_fn=batches.collate_fn))
        return list(itertools.islice(data.one_pass(0), 1))


@contextmanager
def _seeded() -> Iterator[None]:
    """So that a loader shuffles and augments as it did before a run was stopped."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(0)
        yield


def _split(batches: Iterable[Any], held_out: Iterable[Any] | None) -> Data:
    stream = each_batch(batches, "distill")
    if isinstance(batches, Tensor | str) or not isinstance(batches, Sequence | DataLoader):
        stream = itertools.chain([next(stream)], stream)  # refuses what is no iterable of batches
    if held_out is not None:
        with _seeded():
            held = list(each_batch(held_out, "judge the result"))
        if isinstance(batches, Iterator):
            return Data(held, _Replay(stream))
        return Data(held, lambda number: _at_epoch(batches, number))
    if isinstance(batches, Sequence) and batches:
        kept = len(batches) - _held_out_count(len(batches))
        return Data(
            [batches[i] for i in range(min(kept, len(batches) - 1), len(batches))], lambda _: _Head(batches, kept)
        )
    if type(batches) is DataLoader and _is_indexed(batches):
        return _split_loader(batches)
    head = list(itertools.islice(stream, _MOST_HELD_OUT * _HELD_OUT_EVERY))
    count = _held_out_count(len(head))
    return Data(head[: max(count, 1)], _Replay(itertools.chain(head[count:], stream)))


def _held_out_count(total: int) -> int:
    if total == 1:
        warn_user(
            "There is only one batch, so the result is judged on what it was trained on. Pass more, or `held_out`."
        )
    return min(max(total // _HELD_OUT_EVERY, 1), _MOST_HELD_OUT, total - 1)


def _is_indexed(loader: DataLoader[Any]) -> bool:
    return loader.batch_sampler is not None and not isinstance(loader.dataset, IterableDataset)


def _split_loader(loader: DataLoader[Any]) -> Data:
    """A loader shuffles and augments anew in each pass, so its examples are set aside by their indices."""
    assert loader.batch_sampler is not None
    with _seeded():
        head = [list(some) for some in itertools.islice(loader.batch_sampler, _MOST_HELD_OUT * _HELD_OUT_EVERY)]
    if not head:
        raise QadmmError("There are no batches to distill with: the DataLoader is empty.")
    count = _held_out_count(len(head))
    aside = {index for some in head[:count] for index in some}
    settings = {name: getattr(loader, name) for name in _LOADER_SETTINGS}

    def one_pass(number: int) -> Iterable[Any]:
        sampler: Any = _at_epoch(loader, number).batch_sampler
        kept = filter(None, ([index for index in some if index not in aside] for some in sampler))
        return DataLoader(loader.dataset, batch_sampler=kept, **settings)

    with _seeded():
        return Data(list(DataLoader(loader.dataset, batch_sampler=head[: max(count, 1)], **settings)), one_pass)


def _at_epoch(batches: Any, number: int) -> Any:
    if isinstance(sampler := getattr(batches, "sampler", None), DistributedSampler):
        sampler.set_epoch(number)
    return batches


class _Head(Sequence[Any]):
    """The first items of a sequence that may not take slices."""

    def __init__(self, items: Sequence[Any], length: int) -> None:
        self._items, self._length = items, length

    def __len__(self) -> int:
        return self._length

    def __getitem__(self, index: Any) -> Any:
        return self._items[range(self._length)[index]]


class _Replay:
    """Passes over an iterator, whose batches are kept as they come, up to a limit of memory."""

    def __init__(self, batches: Iterator[Any]) -> None:
        self._fresh, self._kept, self._bytes, self._dropped = batches, list[Any](), 0, 0

    def __call__(self, number: int) -> Iterator[Any]:
        if number == 1 and self._dropped:
            warn_user(
                f"The batches ran out before the steps did, and only the first {len(self._kept)} were kept to repeat. "
                "To repeat all, pass a list or a DataLoader."
            )
        yield from self._kept[:]
        for batch in self._fresh:
            if self._bytes < _MOST_KEPT_BYTES or len(self._kept) < _CALIBRATION_BATCHES:
                self._bytes += sum(tensor.nbytes for tensor in _tensors(batch))
                self._kept.append(batch)
            else:
                self._dropped += 1
            yield batch


def _tensors(batch: Any) -> list[Tensor]:
    inputs = as_inputs(batch)
    return [leaf for leaf in tree_leaves((inputs.args, inputs.kwargs)) if isinstance(leaf, Tensor)]


def _calibration_limit(tensor: Tensor) -> int:
    return _CALIBRATION_INTEGERS if tensor.dtype in (torch.int32, torch.int64) else _CALIBRATION_FLOATS
