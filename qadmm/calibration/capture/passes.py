"""Forward passes that stop at each layer, so that all batches cross the model together.

A waiting pass is a suspended thread that holds its activations, on the CPU if the device has no room. Where the model
allows it, all passes but the first batch's hold only their block's input, and compute the rest again (see `replay`).
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from qadmm.calibration.capture import dataflow
from qadmm.calibration.capture.coroutine import Coroutine
from qadmm.calibration.capture.dataflow import Dataflow, Parking, Room
from qadmm.calibration.capture.forwards import Forward
from qadmm.calibration.capture.memory import trim_between_batches
from qadmm.calibration.capture.merging import MOST_BATCHES
from qadmm.calibration.capture.replay import Lifetimes, Replay, Unusable, replayable
from qadmm.calibration.capture.survey import Step
from qadmm.calibration.capture.tracking import Address, MaskRules, Tracker
from qadmm.calibration.capture.uses import Part, Use
from qadmm.errors import QadmmError
from qadmm.model.substituting import Variant

_MOST_WORKERS = 2048  # each thread that runs torch on a CPU keeps a pool of workers of its own


class Stop(NamedTuple):
    """Where a pass waits: at a matmul, or with the inputs of a BatchNorm."""

    step: Step
    what: Use | Tensor


@dataclass(frozen=True)
class Route:
    """What all passes share."""

    is_open: Callable[[Step], bool]
    """Whether to wait at a step."""
    masks: MaskRules
    residuals: Mapping[Part, Address]
    stateful: Sequence[nn.Module]
    """The modules that keep activations as attributes."""


class Pass(Tracker):
    """One batch on its way through one variant of the model."""

    def __init__(
        self, variant: Variant, forward: Forward, route: Route, threads: int, lifetimes: Lifetimes | None, room: Room
    ) -> None:
        super().__init__(variant, forward, route.masks)
        self.step: Step | None = None
        """Where it was last seen."""
        self.has_ended = False
        self._route, self._threads = route, threads
        self._attributes = {module: dict(vars(module)) for module in route.stateful}
        self._wanted = set(route.residuals.values())
        self._residuals: dict[Address, Tensor] = {}
        self._replay = None if lifetimes is None else Replay(lifetimes, self, self._residuals)
        self._parking = Parking(forward.inputs, room) if dataflow.is_on_device(forward.caller.device) else None
        self._coroutine: Coroutine[Stop] | None = None

    @property
    def holds(self) -> bool:
        """Whether it keeps its activations while it waits."""
        return self._replay is None

    @property
    def is_behind(self) -> bool:
        """Whether it is unknown which open step it will reach."""
        return not self.has_ended and (self.step is None or not self._route.is_open(self.step))

    def brings(self, step: Step) -> Use | Tensor | None:
        stop = self._coroutine and self._coroutine.event
        return stop.what if stop and stop.step == step else None

    def wake(self) -> None:
        """Be at the next open step, with the activations on the device."""
        if self._parking is not None:
            self._parking.fetch()
        if self._coroutine is not None and not self.is_behind:
            return
        for module, attributes in self._attributes.items():  # those that keep activations get this pass's own back
            vars(module).update(attributes)
        self._coroutine = self._coroutine or Coroutine(self._run)
        self._coroutine.advance()
        self._attributes = {module: dict(vars(module)) for module in self._attributes}
        self.step = stop.step if (stop := self._coroutine.event) else None
        if stop is None:
            self.has_ended, self._replay = True, None

    def rest(self) -> None:
        if self._replay is not None or self.has_ended:
            self._unwind()
        elif self._parking is not None:
            self._parking.park()

    def close(self) -> None:
        self._replay = None
        with ExitStack() as stack:
            stack.callback(self._unwind)
            if self._parking is not None:  # a hook may have kept one of the tensors
                self._parking.fetch()

    def before_matmul(self, use: Use) -> None:
        use.kept, use.tokens = self.count_use(use.part, use.inputs, use.count)
        if address := self._route.residuals.get(use.part):
            use.residual = self._residuals.pop(address, None)
        self._wait(Stop(use.part, use), use.inputs, use.residual)

    def before_batch_norm(self, inputs: Tensor, mean: Tensor) -> None:
        self._wait(Stop(id(mean), inputs), inputs)

    def on_result(self, address: Address, args: Sequence[Any], result: Tensor) -> None:
        if address in self._wanted and result.is_floating_point():
            self._residuals[address] = result

    def _wait(self, stop: Stop, *tensors: Tensor | None) -> None:
        if self._coroutine is not None and self._route.is_open(stop.step):
            if self._replay is not None:
                self._replay.check(tensors)
            self._coroutine.suspend(stop)

    def _run(self) -> None:
        if torch.get_num_threads() != self._threads:
            torch.set_num_threads(self._threads)
        with torch.no_grad():
            if self._replay is not None:
                with suppress(Unusable, QadmmError):  # a batch that is at fault fails again
                    return self._call(self._replay)
            self._replay = None
            return self._call(self._parking)

    def _call(self, follower: Dataflow | None) -> None:
        self.rewind()
        self._residuals.clear()
        with follower or nullcontext():
            self.forward(self)

    def _unwind(self) -> None:
        if self._coroutine is not None:
            self._coroutine.close()
        self._coroutine = None
        self._residuals.clear()


class Passes:
    """For each batch, a pass through each variant."""

    def __init__(self, batches: list[list[Pass]], route: Route) -> None:
        self.route = route
        self._batches, self._all = batches, [one for batch in batches for one in batch]
        # cuBLAS keeps up to 32 MiB for each thread that has multiplied, even after the thread has ended.
        is_cuda = any(one.forward.caller.device.type == "cuda" for one in self._all)
        self._free_workspaces = torch._C._cuda_clearCublasWorkspaces if is_cuda else lambda: None

    def waiting(self) -> set[Step]:
        """The open steps at which passes are known to wait, if any remains. Others may turn up in `arrivals`."""
        steps = {one.step for one in self._all if not one.is_behind} - {None}
        for one in self._all:
            if one.is_behind and (one.holds or not steps):
                one.wake()
                self._rest([one])
                steps |= {one.step} - {None}
        return steps  # type: ignore[return-value]

    def held(self, step: Step) -> list[Any]:
        """What the passes that hold their activations bring to this step. The values may be away."""
        return [what for one in self._all if (what := one.brings(step)) is not None]

    @property
    def held_size(self) -> int:
        return sum(one.forward.size for one in self._all if one.holds)

    def arrivals(self, step: Step) -> Iterator[list[Any]]:
        """Batch by batch, what each variant brings to this step, or None. It is valid until the next is asked for."""
        for batch in self._batches:
            awake = [one for one in batch if one.is_behind or one.step == step]
            for one in awake:
                one.wake()
            yield [one.brings(step) for one in batch]
            self._rest(awake)

    def close(self) -> None:
        with ExitStack() as stack:
            stack.callback(self._free_workspaces)
            for one in self._all:
                stack.callback(one.close)

    def _rest(self, passes: Sequence[Pass]) -> None:
        for one in passes:
            one.rest()
        if not all(one.holds for one in passes):
            trim_between_batches()
        if passes and len(self._batches) > MOST_BATCHES:
            self._free_workspaces()


@contextmanager
def started(forwards: Sequence[Forward], variants: Sequence[Variant], route: Route, replays: bool) -> Iterator[Passes]:
    """Give passes that have not begun, and unwind them on exit."""
    with ExitStack() as stack:
        lifetimes = stack.enter_context(replayable(forwards[0], variants[::-1])) if replays else None
        available, holding = torch.get_num_threads(), len(variants) * (2 if lifetimes else max(len(forwards), 1))
        if (threads := max(1, min(available, _MOST_WORKERS // holding))) != available:
            stack.callback(torch.set_num_threads, available)
        room = Room(forwards[0].caller.device if forwards else torch.device("cpu"))
        batches = [
            [Pass(variant, forward, route, threads, lifetimes if index else None, room) for variant in variants]
            for index, forward in enumerate(forwards)
        ]
        passes = Passes(batches, route)
        stack.callback(passes.close)
        yield passes


def stateful_modules(model: nn.Module, run: Callable[[], object]) -> list[nn.Module]:
    """The modules whose attributes `run` rebinds."""
    before = {module: dict(vars(module)) for module in model.modules()}
    run()
    return [
        module
        for module, old in before.items()
        if any(key not in old or old[key] is not value for key, value in vars(module).items())
    ]
