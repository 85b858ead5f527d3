"""Forward passes that stop at each layer, so that all batches cross the model together and only once."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from qadmm.calibration.capture.coroutine import Coroutine
from qadmm.calibration.capture.forwards import Forward
from qadmm.calibration.capture.merging import MOST_BATCHES
from qadmm.calibration.capture.survey import Step
from qadmm.calibration.capture.tracking import Address, MaskRules, Tracker
from qadmm.calibration.capture.uses import Part, Use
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

    def __init__(self, variant: Variant, forward: Forward, route: Route, workers: int) -> None:
        super().__init__(variant, forward, route.masks)
        self._route = route
        self._attributes = {module: dict(vars(module)) for module in route.stateful}
        self._wanted = set(route.residuals.values())
        self._residuals: dict[Address, Tensor] = {}

        def run() -> None:
            if torch.get_num_threads() != workers:
                torch.set_num_threads(workers)
            with torch.no_grad():
                forward(self)

        self._coroutine: Coroutine[Stop] = Coroutine(run)

    @property
    def stop(self) -> Stop | None:
        return self._coroutine.event

    def advance(self) -> None:
        """Go on to the next open step. Modules that keep activations as attributes get this pass's own back first."""
        for module, attributes in self._attributes.items():
            vars(module).update(attributes)
        self._coroutine.advance()
        self._attributes = {module: dict(vars(module)) for module in self._attributes}

    def close(self) -> None:
        self._coroutine.close()

    def before_matmul(self, use: Use) -> None:
        use.kept, use.tokens = self.count_use(use.part, use.inputs, use.count)
        if address := self._route.residuals.get(use.part):
            use.residual = self._residuals.pop(address, None)
        if self._route.is_open(use.part):
            self._coroutine.suspend(Stop(use.part, use))

    def before_batch_norm(self, inputs: Tensor, mean: Tensor) -> None:
        if self._route.is_open(id(mean)):
            self._coroutine.suspend(Stop(id(mean), inputs))

    def on_result(self, address: Address, args: Sequence[Any], result: Tensor) -> None:
        if address in self._wanted and result.is_floating_point():
            self._residuals[address] = result


class Passes:
    """A pass for each variant and each batch."""

    def __init__(self, rows: list[list[Pass]], device: torch.device) -> None:
        self._rows = rows
        # cuBLAS keeps up to 32 MiB for each thread that has multiplied, even after the thread has ended.
        self._release = torch._C._cuda_clearCublasWorkspaces if device.type == "cuda" else lambda: None
        self._is_crowded = len(rows[0]) > MOST_BATCHES

    def waiting(self) -> set[Step]:
        return {one.stop.step for row in self._rows for one in row if one.stop}

    def at(self, step: Step) -> list[list[Any]]:
        """For each variant and batch, what the pass brings to this step, or None if it is elsewhere."""
        return [[one.stop.what if one.stop and one.stop.step == step else None for one in row] for row in self._rows]

    def advance(self, is_ready: Callable[[Stop | None], bool]) -> None:
        for one in (one for row in self._rows for one in row):
            if is_ready(one.stop):
                one.advance()
                if self._is_crowded:
                    self._release()

    def close(self) -> None:
        with ExitStack() as stack:
            stack.callback(self._release)
            for one in (one for row in self._rows for one in row):
                stack.callback(one.close)


@contextmanager
def started(forwards: Sequence[Forward], variants: Sequence[Variant], route: Route) -> Iterator[Passes]:
    """Give passes that wait at their first step. All are unwound on exit."""
    available = torch.get_num_threads()
    workers = max(1, min(available, _MOST_WORKERS // (len(forwards) * len(variants))))
    rows = [[Pass(variant, forward, route, workers) for forward in forwards] for variant in variants]
    passes = Passes(rows, forwards[0].caller.device)
    with ExitStack() as stack:
        if workers != available:
            stack.callback(torch.set_num_threads, available)
        stack.callback(passes.close)
        passes.advance(lambda _: True)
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
