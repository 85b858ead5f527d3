"""Follows activations through a forward pass: which tokens they belong to, and where they were computed."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from qadmm.activations import round_activations
from qadmm.calibration.capture.forwards import Forward
from qadmm.calibration.capture.origins import Notes
from qadmm.calibration.capture.padding import Key
from qadmm.calibration.capture.uses import Part, Use
from qadmm.calibration.capture.watching import CASTS, Watcher
from qadmm.model.substituting import Variant

KEEP_VALUES = {*CASTS, "dropout", "view", "reshape", "flatten", "view_as"}  # in eval mode, and in the same order
_SCATTERS = ("index_add", "index_put", "index_copy", "scatter", "__setitem__")


class Address(NamedTuple):
    """Names the result of a call of `function` in every pass that has come the same way since the matmul `after`.

    A batch that takes another way has no such result, so it is never mistaken for another tensor.
    """

    after: Part | None
    function: str
    way: int
    """A hash of the calls since then that gave new floating-point values."""


class MaskRule(NamedTuple):
    """The rows of a matmul are the positions of this mask, sample by sample or else position by position."""

    mask: Key
    length_first: bool = False


MaskRules = Mapping[tuple[Part | str, int], MaskRule]
"""For the nth use in a pass of a part, or of a table by its name."""


class Picked(NamedTuple):
    """Some `rows` of a tensor that had `among` rows, as a router picks an expert's tokens."""

    rows: Tensor
    among: int


class PassState(NamedTuple):
    """What a stretch of a pass has changed in its tracker."""

    uses: Counter[Part | str]
    anchor: Part | None
    way: int


class Tracker(Watcher):
    """A watcher that can tell which rows of a matmul are padding, and which tokens a router has picked."""

    def __init__(self, variant: Variant, forward: Forward, rules: MaskRules) -> None:
        super().__init__(variant)
        self.forward, self._rules = forward, rules
        self.uses: Counter[Part | str] = Counter()
        self._picked: Notes[Picked] = Notes()
        self._anchor: Part | None = None
        self._way = 0

    def on_result(self, address: Address, args: Sequence[Any], result: Tensor) -> None:
        """A torch function has returned a tensor."""

    def since(self, uses: Counter[Part | str]) -> PassState:
        return PassState(self.uses - uses, self._anchor, self._way)

    def skip(self, progress: PassState) -> None:
        """Go on as if that stretch had run."""
        self.uses.update(progress.uses)
        self._anchor, self._way = progress.anchor, progress.way

    def rewind(self) -> None:
        self.uses.clear()
        self._anchor, self._way = None, 0

    def describe(self, use: Use) -> None:
        use.batch, use.call = self.forward.index, self.uses[use.part]

    def count_use(self, key: Part | str, inputs: Tensor, rows: int) -> tuple[Tensor | None, Tensor | None]:
        """Note a matmul or a lookup. Return which rows are not padding, and their tokens if they were picked."""
        rule, picked = self._rules.get((key, self.uses[key])), self._picked.get(inputs)
        self.uses[key] += 1
        masks = self.forward.padding.masks
        if picked is not None and len(picked.rows) == rows:
            fitting = [mask.kept.flatten() for mask in masks.values() if mask.kept.numel() == picked.among]
            return fitting[0].to(inputs.device)[picked.rows] if len(fitting) == 1 else None, picked.rows
        if isinstance(key, Part):
            self._anchor, self._way = key, 0
        if rule is None or rule.mask not in masks or (kept := masks[rule.mask].kept).numel() != rows:
            return None, None
        return (kept.T if rule.length_first else kept).flatten().to(inputs.device), None

    def view(self, tensor: Tensor, function: Callable[[Tensor], Tensor]) -> Tensor:
        result = super().view(tensor, function)
        if picked := self._picked.get(tensor):  # a range of its rows
            self._picked[result] = Picked(function(picked.rows), picked.among)
        return result

    def after_call(self, name: str, args: Sequence[Any], result: Any) -> None:
        if name in ("__getitem__", "index_select") and (picked := self._pick(name, args, result)):
            self._picked[result] = picked
        elif self._picked and not name.startswith(_SCATTERS):
            self._pass_on(args, result)
        if not isinstance(result, Tensor) or (name in KEEP_VALUES and args and result is args[0]):
            return
        if result.is_floating_point() and name != round_activations.__name__:  # float passes skip that call
            self._way = hash((self._way, name))
        self.on_result(Address(self._anchor, name, self._way), args, result)

    def _pick(self, name: str, args: Sequence[Any], result: Any) -> Picked | None:
        source, index = args[0], args[-1] if name == "__getitem__" or args[1:2] == (0,) else None
        if not (isinstance(index, Tensor) and source.is_floating_point() and source.dim() == index.dim() + 1):
            return None
        if index.dtype == torch.bool:
            rows, among = index.flatten().nonzero()[:, 0], index.numel()
        elif index.dim() == 1:
            rows, among = index.clone(), len(source)
        else:
            return None
        earlier = self._picked.get(source)
        rows = rows.to(result.device)
        return Picked(rows, among) if earlier is None else Picked(earlier.rows[rows], earlier.among)

    def _pass_on(self, args: Sequence[Any], result: Any) -> None:
        """What is computed from picked rows, and has as many, belongs to the same tokens."""
        if picked := next(filter(None, map(self._picked.get, args)), None):
            for one in result if isinstance(result, tuple) else (result,):
                if isinstance(one, Tensor) and one.dim() == 2 and len(one) == len(picked.rows):
                    self._picked[one] = picked
