"""How much the model's output minds an error in each layer's output, from a backward pass that needs no labels.

With g the gradient of a random probe of the output at one position of a layer's output, G = Σ ggᵀ/‖g‖ stands for the
Hessian of the KL divergence there, as in YAQA (Tseng et al., arXiv 2505.22988). Dividing by ‖g‖ keeps a few positions
from making up all of the sum. Only blocks on the diagonal are kept, so that G is no larger than the weight.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor

from qadmm.calibration.capture.forwards import Forward
from qadmm.calibration.capture.offloading import Spill, Spilled
from qadmm.calibration.capture.tracking import MaskRules, Tracker
from qadmm.calibration.capture.uses import Part, Use, take
from qadmm.calibration.capture.variants import Variant
from qadmm.calibration.metric import has_fast_bfloat16
from qadmm.calibration.statistics import spread_sample
from qadmm.errors import warn_user
from qadmm.model import Target
from qadmm.model.outputs import Reference

_BLOCK = 640
_ENOUGH_ROWS = 4096  # once every product has had these, the remaining batches are skipped
_MOST_PATCHES = 2048  # of each batch
_LEAST_MULTIPLIED = 1 << 21  # weights, below which bfloat16 saves no time

Key = Part | str
"""A product, or a table that is looked up, by its name."""


class Curvatures:
    """The blocks of G for each product, and the whole G over the columns of each table. They wait on the CPU."""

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
            sums = [new.add_(_loaded(old)) for new, old in zip(sums, earlier, strict=True)]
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


class _Tap(Tracker):
    """Hands the gradient of each product's output to `sums`. Every graph starts at `anchor`, and at no parameter."""

    def __init__(self, variant: Variant, forward: Forward, rules: MaskRules, sums: Curvatures) -> None:
        super().__init__(variant, forward, rules)
        self.anchor = torch.zeros((), device="cpu", requires_grad=True)
        self.rows: Counter[Part] = Counter()
        self._sums = sums

    def before_product(self, use: Use) -> None:
        use.kept, _ = self.count_use(use.part, use.inputs, use.count)
        self.rows[use.part] += use.count if use.kept is None else int(use.kept.sum())

    def after_product(self, use: Use, output: Tensor) -> Tensor:
        window, kept, part = use.window, use.kept, use.part
        is_last_layer = self.inventory.named[part.name].role in ("output", "embedding")  # its G is nearly diagonal
        if is_last_layer or (window is not None and window.groups > 1) or not output.numel():
            return output
        arrange = torch.atleast_2d if window is None else window.channels_last
        return self._tapped(output, lambda gradient: self._sums.add(part, arrange(gradient), kept, window is not None))

    def after_lookup(self, target: Target, output: Tensor) -> Tensor:
        kept, _ = self.count_use(target.name, output, output.shape[:-1].numel())
        return self._tapped(output, partial(self._sums.add, target.name, kept=kept))

    def _tapped(self, output: Tensor, hook: Any) -> Tensor:
        # A view would lose its hook if the model wrote to it.
        if not output.requires_grad or output._base is not None:
            output = output + (0 if output.requires_grad else self.anchor)
        if output.requires_grad:  # it does not under the model's own no_grad
            output.register_hook(lambda gradient: None if gradient is None else hook(gradient))
        return output


@contextmanager
def measured(forwards: Sequence[Forward], variant: Variant, rules: MaskRules) -> Iterator[Curvatures]:
    """The float model's curvatures. There are none where it has no gradient, or no room for one."""
    inventory = variant.inventory
    with ExitStack() as stack:
        spill = Spill() if inventory.offloaded else None
        if spill is not None:
            stack.callback(spill.close)
        sums = Curvatures(spill)
        stack.callback(sums.clear)
        is_large = sum(target.parameter.numel() for target in inventory.targets.values()) >= _LEAST_MULTIPLIED
        is_single = all(target.parameter.dtype == torch.float32 for target in inventory.targets.values())
        is_worthwhile = is_large and is_single and has_fast_bfloat16(forwards[0].caller.device)
        for autocast in [torch.bfloat16] * is_worthwhile + [None]:
            if _try_all(forwards, variant, rules, sums, spill, autocast):
                break
        yield sums


def _try_all(
    forwards: Sequence[Forward],
    variant: Variant,
    rules: MaskRules,
    sums: Curvatures,
    spill: Spill | None,
    autocast: torch.dtype | None,
) -> bool:
    generator, rows = torch.Generator().manual_seed(0), Counter[Part]()
    try:
        for forward in (*forwards[::2], *forwards[1::2]):
            with ExitStack() as stack:
                stack.enter_context(torch.enable_grad())
                if spill is not None:
                    stack.enter_context(torch.autograd.graph.saved_tensors_hooks(spill.put, Spilled.load))
                tap = _Tap(variant, forward, rules, sums)
                output = forward(tap, autocast)
                torch.autograd.grad(Reference(output, forward.inputs).probe(output, generator), tap.anchor)
            rows.update(tap.rows)
            if min(rows.values(), default=0) >= _ENOUGH_ROWS:
                break
    except Exception as error:  # a batch that does not fit fails again in the sweep
        if isinstance(error, torch.OutOfMemoryError | OSError):
            warn_user(
                "There is no room for a backward pass, so each layer is calibrated for its own output, not the "
                "model's. Smaller batches would give a better result."
            )
        sums.clear()
        return isinstance(error, torch.OutOfMemoryError | OSError)
    return True
