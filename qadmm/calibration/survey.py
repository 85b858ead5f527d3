"""Plain forward passes that learn the order of a model's layers and gather what a reused weight sees later on."""

import weakref
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from typing import Any

from torch import Tensor, nn

from qadmm.calibration.inputs import Use
from qadmm.calibration.statistics import Sample, Statistics, gather
from qadmm.calibration.watching import Watcher
from qadmm.model import Target


class Survey(Watcher):
    """How one forward pass uses the weights and the BatchNorm statistics."""

    def __init__(self, targets: Sequence[Target]) -> None:
        super().__init__(targets)
        self.steps: Counter[str | int] = Counter()
        """How often each weight (by name) multiplies and each BatchNorm (by the id of its mean) runs, in order."""
        self.reads: Counter[str] = Counter()
        """How often each weight is used in any way."""
        self.normalized: set[str] = set()
        """The weights whose products go straight into a BatchNorm."""
        self._multiplying: str | None = None
        self._product: tuple[str, weakref.ref[Tensor]] | None = None

    def __torch_function__(self, *args: Any, **kwargs: Any) -> Any:
        self._multiplying = None
        result = super().__torch_function__(*args, **kwargs)
        if self._multiplying is not None and isinstance(result, Tensor):
            self._product = self._multiplying, weakref.ref(result)
        return result

    def multiplies(self, use: Use) -> None:
        self.steps[use.name] += 1
        self._multiplying = use.name

    def value(self, target: Target) -> None:
        self.reads[target.name] += 1

    def normalizes(self, inputs: Tensor, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        self.steps[id(mean)] += 1
        if self._product is not None and self._product[1]() is inputs:
            self.normalized.add(self._product[0])
        return mean, variance

    def ranks(self, model: nn.Module, targets: Sequence[Target]) -> dict[str | int, tuple[int, int]]:
        """Sort keys for the steps. One that the pass skipped, such as an expert, follows the one declared before it."""
        ranks = {step: (position, 0) for position, step in enumerate(self.steps)}
        names = {id(target.parameter): target.name for target in targets}
        previous = (-1, 0)
        for module in model.modules():
            for tensor in (*module.parameters(recurse=False), *module.buffers(recurse=False)):
                previous = ranks.setdefault(names.get(id(tensor), id(tensor)), (previous[0], previous[1] + 1))
        return ranks


class _LookAhead(Watcher):
    def __init__(self, targets: Sequence[Target], shares: dict[str, float], skip_first: Collection[str]) -> None:
        super().__init__(targets)
        self.totals: dict[str, Statistics] = {}
        self._inputs = {target.name: target.layout.inputs for target in targets}
        self._shares, self._skip_first = shares, skip_first
        self._skipping: set[str] = set()

    def __enter__(self) -> Any:
        self._skipping = set(self._skip_first)
        return super().__enter__()

    def multiplies(self, use: Use) -> None:
        if use.name in self._skipping:
            self._skipping.remove(use.name)
            return
        statistics = gather([Sample(use)], self._inputs[use.name], self._shares[use.name])
        self.totals[use.name] = self.totals[use.name] + statistics if use.name in self.totals else statistics


def look_ahead(
    passes: Sequence[Callable[[], object]], targets: Sequence[Target], survey: Survey, skip_first: bool
) -> dict[str, Statistics | None]:
    """Sum the float model's statistics over the uses of each target, without its first use in a pass if so asked."""
    shares = {target.name: 1 / (len(passes) * survey.steps[target.name]) for target in targets}
    watcher = _LookAhead(targets, shares, shares if skip_first else ())
    for run in passes:
        with watcher:
            run()
    return {name: watcher.totals.get(name) for name in shares}
