"""The mapping that calibration and training return, and its printed summary."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping
from types import MappingProxyType
from typing import Self

from torch import Tensor

from qadmm.errors import listed
from qadmm.weights.quantized import QuantizedWeight
from qadmm.weights.ranges import ActivationRange, describe_ranges


class ModelWeights(dict[str, QuantizedWeight]):
    """Each quantized parameter's codes, scales and grid, by name. Printing it shows how each share was obtained."""

    # Pickles may lack any of these, so each has a default.
    trained: tuple[str, ...] = ()
    """The parameters whose codes come from training."""
    rounded: tuple[str, ...] = ()
    """The parameters that were neither trained nor calibrated, but rounded to the nearest level."""
    sizes: Mapping[str, int] = MappingProxyType({})
    """The number of entries in each of the model's parameters, quantized or not. A tied one counts once."""
    activations: Mapping[str, ActivationRange] = MappingProxyType({})
    """The range of each layer's input, by the layer's name. Names with a colon are tensors between convolutions."""
    floats: Mapping[str, Tensor] = MappingProxyType({})
    """The new values of the float tensors that calibration changed, such as biases, on the CPU."""

    @property
    def calibrated(self) -> tuple[str, ...]:
        """The parameters whose codes come from calibration, with no training after it."""
        others = {*self.trained, *self.rounded}
        return tuple(name for name in self if name not in others)

    @property
    def left_float(self) -> tuple[str, ...]:
        return tuple(name for name in self.sizes if name not in self)

    @property
    def bits(self) -> float:
        """The mean over the quantized weights, scales included."""
        total = sum(weight.scheme.bits_per_weight * self._size(name) for name, weight in self.items())
        return total / max(sum(map(self._size, self)), 1)

    def shares(self) -> dict[str, float]:
        """The fractions of the model's parameters that are "trained", "calibrated", "rounded" and "float"."""
        counts = {kind: sum(map(self._size, names)) for kind, names in self._kinds().items()}
        return {kind: count / max(sum(counts.values()), 1) for kind, count in counts.items()}

    def copy(self) -> Self:
        other = type(self)(self)
        vars(other).update(vars(self))
        return other

    def __repr__(self) -> str:
        if not all(isinstance(weight, QuantizedWeight) for weight in self.values()):
            return super().__repr__()
        lines = [f"{len(self)} quantized tensors at {self.bits:.2f} bits a weight, scales included"]
        shares = self.shares()
        for kind, names in self._kinds().items():
            if kind != "float" or self.sizes:
                count = sum(map(self._size, names))
                lines.append(f"  {kind:<10} {shares[kind]:6.1%} {count:>14,}  {self._details(kind, names)}".rstrip())
        return "\n".join(lines + describe_ranges(self.activations))

    def _kinds(self) -> dict[str, Iterable[str]]:
        return {
            "trained": [name for name in self.trained if name in self],
            "calibrated": self.calibrated,
            "rounded": [name for name in self.rounded if name in self],
            "float": self.left_float,
        }

    def _details(self, kind: str, names: Iterable[str]) -> str:
        """The grids, and for the shares that a user may want to shrink, their largest tensors."""
        largest = sorted(names, key=self._size, reverse=True)
        counts: Counter[str] = Counter()
        for name in filter(self.__contains__, largest):
            counts[self[name].grid.name] += self._size(name)
        shares = [f"{grid} {count / counts.total():.0%}" for grid, count in counts.most_common()]
        grids = listed(shares if len(counts) > 1 else counts)
        return ": ".join(filter(None, [grids, listed(largest, 2) if kind in ("rounded", "float") else ""]))

    def _size(self, name: str) -> int:
        return math.prod(self[name].layout.shape) if name in self else self.sizes[name]
