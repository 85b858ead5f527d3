"""Output sensitivity: an approximate Hessian of the KL at each layer's output, from a backward pass without labels.

With g the gradient of a random probe of the output at one position of a layer's output, G = Σ ggᵀ/‖g‖ stands for the
Hessian of the KL divergence there, as in YAQA (Tseng et al., arXiv 2505.22988). Dividing by ‖g‖ keeps a few positions
from making up all of the sum. Only blocks on the diagonal are kept, so that G is no larger than the weight.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial

import torch
from torch import Tensor

from qadmm.calibration.capture.forwards import Forward
from qadmm.calibration.capture.tracking import MaskRules, Tracker
from qadmm.calibration.capture.uses import Part, Use, take
from qadmm.calibration.metric import has_fast_bfloat16
from qadmm.calibration.statistics import spread_sample
from qadmm.errors import is_out_of_memory, warn_user
from qadmm.model import Target
from qadmm.model.offloading import Spill, Spilled
from qadmm.model.probing import Probe
from qadmm.model.substituting import Variant

_BLOCK = 640
_ENOUGH_ROWS = 4096  # once every matmul has had these, the remaining batches are skipped
_MOST_PATCHES = 2048  # of each batch
_LEAST_MULTIPLIED = 1 << 21  # weights, below which bfloat16 saves no time

Key = Part | str
"""A matmul, or a table that is looked up, by its name."""


class Curvatures:
    """The blocks of G for each matmul, and the whole G over the columns of each table. They wait on the CPU."""

    def __init__(self, spill: Spill | None = None) -> None:
        self._spill = spill
        self._sums: dict[Key, list[Tensor | Spilled]] = {}
        self._generator = torch.Generator().manual_seed(0)

    def add(self, key: Key, gradient: Tensor, kept: Tensor | None, is_image: bool = False) -> None:
        """`gradient` has its channels last."""
        count, channels = gradient.shape[:-1].numel(), gradient.shape[-1]
        if is_image and count > _MOST_PATCHES:
            index = spread_sample(count, _MOST_PATCHES / count, self._generator).to(gradient.device)
            gradient, kept = take(gradient, index, gradient.dim() - 1), None if kept is None else kept[index]
        rows = gradient.reshape(-1, channels)
        rows = rows if kept is None else rows[kept]
        rows = rows if rows.dtype == torch.bfloat16 else rows.float()
        rows = rows * torch.linalg.vector_norm(rows, dim=1, keepdim=True).clamp_min(1e-30).rsqrt()
        parts = rows.tensor_split(1 if isinstance(key, str) else -(-channels // _BLOCK), 1)
        sums = [(part.T @ part).float().cpu() for part in parts]
        if earlier := self._sums.get(key):
            for old, new in zip(earlier, sums, strict=True):
                _loaded(old).add_(new)
        else:
            self._sums[key] = [one if self._spill is None else self._spill.put(one) for one in sums]

    def pop(self, key: Key, device: torch.device) -> list[Tensor] | None:
        """None if the gradients say nothing."""
        blocks = [_loaded(one).to(device) for one in self._sums.pop(key, ())]
        traces = [float(block.trace()) for block in blocks]
        is_usable = blocks and all(bool(block.isfinite().all()) for block in blocks) and sum(traces) > 0
        return [block / max(traces) for block in blocks] if is_usable else None

    def clear(self) -> None:
        self._sums.clear()


def _loaded(tensor: Tensor | Spilled) -> Tensor:
    return tensor.load() if isinstance(tensor, Spilled) else tensor


class _GradientObserver(Tracker):
    """Hands the gradient of each matmul's output to `sums`."""

    def __init__(self, variant: Variant, forward: Forward, rules: MaskRules, sums: Curvatures, probe: Probe) -> None:
        super().__init__(variant, forward, rules)
        self.rows: Counter[Part] = Counter()
        self._sums, self._observe = sums, probe.observe

    def before_matmul(self, use: Use) -> None:
        use.kept, _ = self.count_use(use.part, use.inputs, use.count)
        self.rows[use.part] += use.count if use.kept is None else int(use.kept.sum())

    def after_matmul(self, use: Use, output: Tensor) -> Tensor:
        window, kept, part = use.window, use.kept, use.part
        is_last_layer = self.inventory.named[part.name].role in ("output", "embedding")  # its G is nearly diagonal
        if is_last_layer or (window is not None and window.groups > 1) or not output.numel():
            return output
        arrange = torch.atleast_2d if window is None else window.channels_last
        return self._observe(output, lambda grad: self._sums.add(part, arrange(grad), kept, window is not None))

    def after_lookup(self, target: Target, output: Tensor) -> Tensor:
        kept, _ = self.count_use(target.name, output, output.shape[:-1].numel())
        return self._observe(output, partial(self._sums.add, target.name, kept=kept))


@contextmanager
def measured(forwards: Sequence[Forward], variant: Variant, rules: MaskRules) -> Iterator[Curvatures]:
    """The float model's curvatures. There are none where it has no gradient, or no room for one."""
    inventory = variant.inventory
    sums = Curvatures(Spill() if inventory.offloaded else None)
    is_large = sum(target.parameter.numel() for target in inventory.targets.values()) >= _LEAST_MULTIPLIED
    is_single = all(target.parameter.dtype == torch.float32 for target in inventory.targets.values())
    # Autocast's copies of offloaded weights would have to wait on disk for the backward pass.
    is_worthwhile = is_large and is_single and not inventory.offloaded and has_fast_bfloat16(forwards[0].caller.device)
    try:
        for autocast in [torch.bfloat16] * is_worthwhile + [None]:
            if _try_all(forwards, variant, rules, sums, autocast):
                break
        yield sums
    finally:
        sums.clear()


def _try_all(
    forwards: Sequence[Forward], variant: Variant, rules: MaskRules, sums: Curvatures, autocast: torch.dtype | None
) -> bool:
    probe, rows = Probe(), Counter[Part]()
    try:
        for forward in (*forwards[::2], *forwards[1::2]):
            forward.backward(observer := _GradientObserver(variant, forward, rules, sums, probe), probe, autocast)
            rows.update(observer.rows)
            if min(rows.values(), default=0) >= _ENOUGH_ROWS:
                break
    except Exception as error:  # a batch that does not fit fails again in the sweep
        if lacks_room := is_out_of_memory(error) or isinstance(error, OSError):
            warn_user(
                "There is no room for a backward pass, so each layer is calibrated for its own output, not the "
                "model's. Smaller batches would give a better result."
            )
        sums.clear()
        return lacks_room
    return True
