"""Lets a waiting pass give up its activations, all but the input of the block that it is in.

To go on, the pass calls the model anew. Each block that it has finished returns at once: with its saved output while
something still needs that, and with zeros after. Which outputs are needed for how long is traced on one batch, and
tried on it. If zeros reach anything that matters in another batch, that pass starts again and skips nothing.
"""

import math
import threading
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn
from torch.utils._pytree import TreeSpec, tree_flatten, tree_unflatten

from qadmm.calibration.capture.blocks import blocks_of, intercepted
from qadmm.calibration.capture.dataflow import Dataflow, Labels, tensors_in
from qadmm.calibration.capture.forwards import Forward
from qadmm.calibration.capture.memory import host_copy
from qadmm.calibration.capture.merging import is_near
from qadmm.calibration.capture.tracking import Address, PassState, Tracker
from qadmm.calibration.capture.uses import Part, Use
from qadmm.errors import QadmmError
from qadmm.model.substituting import Variant

_MOST_STEPS = 16  # in a block, which runs again for each
_MOST_KEPT = 4  # outputs at once, in units of the largest
_COMPARED = 1 << 16  # values of each output

Call = tuple[int, int]
"""The id of a block, and how often the pass has called it before."""


class Unusable(BaseException):
    """Zeros have reached something that matters. It is no Exception, so that the model does not catch it."""


@dataclass
class Lifetimes:
    times: dict[Call, int] = field(default_factory=dict)
    """The calls, numbered in their order."""
    ends: dict[Any, float] = field(default_factory=dict)
    """For each call, the number of the last one that needs its output."""


class _Replaying(threading.local):
    follower: "_Follower | None" = None


_running = _Replaying()


class _Follower(Dataflow):
    """Decides what each call of a block does in this thread."""

    def __enter__(self) -> Self:
        self._calls: Counter[int] = Counter()
        _running.follower = self
        return super().__enter__()

    def __exit__(self, *error: Any) -> None:
        _running.follower = None
        super().__exit__(*error)

    def intercept(self, block: nn.Module, run: Callable[[], Any]) -> Any:
        self._calls[id(block)] += 1
        _running.follower = None  # a block that another one calls is a part of that
        try:
            return self._call((id(block), self._calls[id(block)] - 1), run)
        finally:
            _running.follower = self

    def _call(self, call: Call, run: Callable[[], Any]) -> Any:
        raise NotImplementedError


class _Trace(_Follower):
    """Labels the output of each call with that call."""

    def __init__(self) -> None:
        super().__init__()
        self.lifetimes = Lifetimes()
        self.sizes: dict[Call, int] = {}
        self.steps: dict[int | None, set[Part]] = defaultdict(set)

    def need(self, labels: Labels, until: float | None = None) -> None:
        for call in labels:
            self.lifetimes.ends[call] = max(self.lifetimes.ends[call], until or len(self.lifetimes.times))

    def on_matmul(self, use: Use) -> None:
        self.need(self.labels_of([use.inputs]))
        self.steps[None if _running.follower else len(self.lifetimes.times)].add(use.part)

    def on_values_read(self, labels: Labels) -> None:
        self.need(labels, math.inf if _running.follower else None)  # what is between the blocks runs every time

    def _call(self, call: Call, run: Callable[[], Any]) -> Any:
        tensors = tensors_in(output := run())
        self.need(self.labels_of(tensors))
        self.lifetimes.ends[call] = self.lifetimes.times[call] = len(self.lifetimes.times)
        with torch._C.DisableTorchFunction():
            self.sizes[call] = sum(tensor.numel() * tensor.element_size() for tensor in tensors)
        for tensor in tensors:
            self.labels[tensor] = frozenset([call])
        return output

    @property
    def is_worthwhile(self) -> bool:
        times, ends = self.lifetimes.times, self.lifetimes.ends
        sizes = dict(list(self.sizes.items())[:-1])
        kept = (sum(size for one, size in sizes.items() if times[one] <= now < ends[one]) for now in range(len(times)))
        is_small = max(kept, default=0) <= _MOST_KEPT * max(sizes.values(), default=0)
        return bool(sizes) and is_small and all(len(parts) <= _MOST_STEPS for parts in self.steps.values())


class _Traced(Tracker):
    def __init__(self, variant: Variant, forward: Forward, trace: _Trace) -> None:
        super().__init__(variant, forward, {})
        self._trace = trace

    def before_matmul(self, use: Use) -> None:
        self._trace.on_matmul(use)


class _Saved(NamedTuple):
    """One tensor of an output."""

    values: Tensor | None
    """On the CPU, or None once nothing needs them."""
    form: tuple[torch.Size, torch.dtype, torch.device]
    address: Address | None


class _Finished(NamedTuple):
    leaves: list[Any]
    structure: TreeSpec
    progress: PassState


class Replay(_Follower):
    """The calls that one pass has finished. `residuals` is where the pass keeps its residual streams."""

    def __init__(self, lifetimes: Lifetimes, tracker: Tracker, residuals: dict[Address, Tensor]) -> None:
        super().__init__()
        self._lifetimes, self._tracker, self._residuals = lifetimes, tracker, residuals
        self._finished: dict[Call, _Finished] = {}
        self._with_values: set[Call] = set()
        self._zeros: dict[Any, Tensor] = {}

    def __exit__(self, *error: Any) -> None:
        self._zeros.clear()
        super().__exit__(*error)

    def check(self, values: Iterable[Any]) -> None:
        if self.labels_of(values):
            raise Unusable

    def on_values_read(self, labels: Labels) -> None:
        raise Unusable

    def _call(self, call: Call, run: Callable[[], Any]) -> Any:
        if (finished := self._finished.get(call)) is not None:
            self._tracker.skip(finished.progress)
            with torch._C.DisableTorchFunction():
                leaves = [self._restored(leaf) if isinstance(leaf, _Saved) else leaf for leaf in finished.leaves]
            return tree_unflatten(leaves, finished.structure)
        before = self._tracker.uses.copy()
        leaves, structure = tree_flatten(output := run())
        self.check(leaves)
        if self._lifetimes.times.get(call) != len(self._lifetimes.times) - 1:  # the last output may be huge
            self._forget(self._lifetimes.times.get(call, -1))
            with torch._C.DisableTorchFunction():
                self._finished[call] = _Finished(list(map(self._saved, leaves)), structure, self._tracker.since(before))
            self._with_values.add(call)
            self._after_saving()
        return output

    def _after_saving(self) -> None:
        pass

    def _saved(self, leaf: Any) -> Any:
        if not isinstance(leaf, Tensor) or self._tracker.origin(leaf) is not None:
            return leaf
        address = next((address for address, stream in self._residuals.items() if stream is leaf), None)
        return _Saved(host_copy(leaf), (leaf.shape, leaf.dtype, leaf.device), address)

    def _restored(self, saved: _Saved) -> Tensor:
        shape, dtype, device = saved.form
        if saved.values is None:
            if saved.form not in self._zeros:
                self._zeros[saved.form] = torch.zeros(shape, dtype=dtype, device=device)
                self.labels[self._zeros[saved.form]] = frozenset(["zeros"])
            return self._zeros[saved.form]
        tensor = saved.values.to(device, copy=True)
        if saved.address is not None:
            self._residuals[saved.address] = tensor
        return tensor

    def _forget(self, now: int) -> None:
        for call in [call for call in self._with_values if self._lifetimes.ends.get(call, math.inf) <= now]:
            self._with_values.remove(call)
            leaves = self._finished[call].leaves
            leaves[:] = [leaf._replace(values=None) if isinstance(leaf, _Saved) else leaf for leaf in leaves]


class _Paused(BaseException):
    pass


class _Trial(Replay):
    """Breaks off after each block."""

    def _after_saving(self) -> None:
        raise _Paused


@contextmanager
def replayable(forward: Forward, variants: Sequence[Variant]) -> Iterator[Lifetimes | None]:
    """Prepare the model for `Replay`. Gives None if that would save little, or change the first variant's output."""
    blocks = blocks_of(forward.caller.model)
    with ExitStack() as stack:
        stack.enter_context(intercepted(blocks, _dispatch))
        if (lifetimes := _traced(forward, variants[0])) is not None:
            for variant in variants:
                stack.enter_context(variant.holding(blocks))
        yield lifetimes


def _traced(forward: Forward, variant: Variant) -> Lifetimes | None:
    with _Trace() as trace:
        output = forward(_Traced(variant, forward, trace))
    trace.need(trace.labels_of(tensors_in(output)), math.inf)
    expected = _excerpts(output)
    del output
    tracker = Tracker(variant, forward, {})
    trial = _Trial(trace.lifetimes, tracker, {})
    with suppress(Unusable, QadmmError):
        for _ in range(len(trace.lifetimes.times) if expected and trace.is_worthwhile else 0):
            with suppress(_Paused):
                with trial:
                    output = forward(tracker)
                found = _excerpts(output)
                return trace.lifetimes if len(found) == len(expected) and all(map(is_near, found, expected)) else None
    return None


def _excerpts(output: Any) -> list[Tensor]:
    return [tensor.flatten()[:: tensor.numel() // _COMPARED + 1].clone() for tensor in tensors_in(output)]


def _dispatch(block: nn.Module, /, *args: Any, **kwargs: Any) -> Any:
    run = partial(block._call_impl, *args, **kwargs)
    return run() if _running.follower is None else _running.follower.intercept(block, run)
