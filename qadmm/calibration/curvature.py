"""Output sensitivity: an approximate Hessian of the KL at each layer's output, from a backward pass without labels.

With x a row of a layer's inputs and g the gradient of a random probe of the model's output at that row, an error E in
the weight changes the KL divergence by about Σ (gᵀEx)². Calibration replaces that by tr(EᵀGEH), as YAQA does (Tseng
et al., arXiv 2505.22988), where G sums ggᵀ and H sums xxᵀ. In both, a row's share follows its effect ‖g‖‖x‖, to a
power below 2, since else a few rows would make up the whole sum. Only blocks on G's diagonal are kept, so that it is
no larger than the weight.
"""

import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import torch
from torch import Tensor

from qadmm.calibration.capture.forwards import Forward
from qadmm.calibration.capture.tracking import MaskRules, Tracker
from qadmm.calibration.capture.uses import Part, Use, take
from qadmm.calibration.metric import has_fast_bfloat16, positive_median
from qadmm.calibration.statistics import by_token, spread_sample
from qadmm.distributed import Workers
from qadmm.errors import is_out_of_memory, warn_user
from qadmm.model import Target
from qadmm.model.offloading import Spill, Spilled
from qadmm.model.probing import Probe
from qadmm.model.substituting import Variant

_BLOCK = 640
_INPUT_POWER, _OUTPUT_POWER = 1.25, 1.0
_LEAST_IMPORTANCE = 0.05
_MOST_PATCHES = 2048  # of each batch
_LEAST_MULTIPLIED = 1 << 21  # weights, below which bfloat16 saves no time

Key = Part | str
"""A matmul, or a table that is looked up, by its name."""


class _Readers(NamedTuple):
    """Consecutive matmuls that read the same tensor, as query, key and value do. They share their Hessian."""

    calls: list[tuple[Part, int, int]]
    """The part, the batch, and the call within the pass."""
    importances: list[Tensor]
    tokens: Tensor | None


class Curvatures:
    """The blocks of G for each matmul, and the whole G over the columns of each table. They wait on the CPU.

    So does each row's weight in H.
    """

    def __init__(self, spill: Spill | None = None) -> None:
        self._spill = spill
        self.workers = Workers()
        """The processes whose sums belong together."""
        self._sums: dict[Key, list[Tensor | Spilled]] = {}
        self._importance: dict[tuple[Part, int, int], tuple[Tensor, Tensor | None]] = {}

    def add(self, key: Key, gradient: Tensor, factors: Tensor, thinning_seed: int | None = None) -> None:
        """`gradient` has its channels last. With a seed, as for an image, only a sample of its positions is summed."""
        count, channels = gradient.shape[:-1].numel(), gradient.shape[-1]
        if thinning_seed is not None and count > _MOST_PATCHES:
            generator = torch.Generator().manual_seed(thinning_seed)
            index = spread_sample(count, _MOST_PATCHES / count, generator).to(gradient.device)
            gradient, factors = take(gradient, index, gradient.dim() - 1), factors[index]
        rows = gradient.reshape(-1, channels)
        rows = rows if rows.dtype == torch.bfloat16 else rows.float()
        rows = rows * factors.to(rows.dtype).unsqueeze(1)
        parts = rows.tensor_split(1 if isinstance(key, str) else -(-channels // _BLOCK), 1)
        sums = [(part.T @ part).float().cpu() for part in parts]
        if earlier := self._sums.get(key):
            for old, new in zip(earlier, sums, strict=True):
                _loaded(old).add_(new)
        else:
            self._sums[key] = [one if self._spill is None else self._spill.put(one) for one in sums]

    def add_importance(self, readers: _Readers) -> None:
        if readers.importances:
            mean = torch.stack(readers.importances).mean(0).nan_to_num_(1, 1, 1).add_(_LEAST_IMPORTANCE)
            mean = mean.to("cpu", torch.bfloat16)
            self._importance |= dict.fromkeys(readers.calls, (mean, readers.tokens))

    def importance(self, use: Use) -> Tensor | None:
        """How much each row of a matmul matters, about 1 on average. A router's choice may differ from the probe's."""
        values, tokens = self._importance.get((use.part, use.batch, use.call), (None, None))
        if values is None or (tokens is None) != (use.tokens is None):
            return None
        values = values.to(use.inputs.device)
        if tokens is not None and use.tokens is not None:
            return by_token(values[:, None], tokens, use.tokens, values.new_ones(use.count, 1))[:, 0]
        return values if len(values) == use.count else None

    def pop(self, key: Key, device: torch.device) -> list[Tensor] | None:
        """None if the gradients say nothing."""
        own = {index: _loaded(one).to(device) for index, one in enumerate(self._sums.pop(key, ()))}
        blocks = list(self.workers.add_up(own, device).values())
        traces = [float(block.trace()) for block in blocks]
        is_usable = blocks and all(bool(block.isfinite().all()) for block in blocks) and sum(traces) > 0
        return [block / max(traces) for block in blocks] if is_usable else None

    def clear(self) -> None:
        self._sums.clear()
        self._importance.clear()


def _loaded(tensor: Tensor | Spilled) -> Tensor:
    return tensor.load() if isinstance(tensor, Spilled) else tensor


class _GradientObserver(Tracker):
    """Hands the gradient of each matmul's output to `sums`, and notes the importance of its rows."""

    def __init__(self, variant: Variant, forward: Forward, rules: MaskRules, sums: Curvatures, probe: Probe) -> None:
        super().__init__(variant, forward, rules)
        self.readers: list[_Readers] = []
        self._sums, self._observe = sums, probe.observe
        self._inputs: Callable[[], Tensor | None] = lambda: None

    def before_matmul(self, use: Use) -> None:
        use.kept, use.tokens = self.count_use(use.part, use.inputs, use.count)

    def after_matmul(self, use: Use, output: Tensor) -> Tensor:
        window, kept, part = use.window, use.kept, use.part
        is_last_layer = self.inventory.named[part.name].role in ("output", "embedding")  # its G is nearly diagonal
        if is_last_layer or (window is not None and window.groups > 1) or not output.numel():
            return output
        if window is not None or use.inputs is not self._inputs():
            self.readers.append(_Readers([], [], use.tokens))
        readers, self._inputs = self.readers[-1], (lambda: None) if window else weakref.ref(use.inputs)
        readers.calls.append((part, use.batch, use.call))

        input_sizes = _input_sizes(use)

        def on_gradient(gradient: Tensor) -> None:
            gradient = torch.atleast_2d(gradient) if window is None else window.channels_last(gradient)
            importance, factors = _row_weights(gradient, input_sizes, kept)
            self._sums.add(part, gradient, factors, self.forward.index if window else None)
            if window is None:  # an image's errors add up over many positions, so that single ones say little
                readers.importances.append(importance)

        return self._observe(output, on_gradient)

    def after_lookup(self, target: Target, output: Tensor) -> Tensor:
        kept, _ = self.count_use(target.name, output, output.shape[:-1].numel())
        one = torch.ones((), device=output.device)
        return self._observe(output, lambda grad: self._sums.add(target.name, grad, _row_weights(grad, one, kept)[1]))


def _input_sizes(use: Use) -> Tensor:
    """The norm of each row over the median one. The patches of an image count as alike."""
    if use.window is not None:
        return torch.ones((), device=use.inputs.device)
    sizes = torch.linalg.vector_norm(use.inputs.detach(), dim=-1, dtype=torch.float32).flatten()
    return (sizes / positive_median(sizes if use.kept is None else sizes * use.kept)).clamp_min_(0.01)


def _row_weights(gradient: Tensor, input_sizes: Tensor, kept: Tensor | None) -> tuple[Tensor, Tensor]:
    """Each row's weight in H, and the factor of its gradient in G. Both are 0 for padding."""
    sizes = torch.linalg.vector_norm(gradient, dim=-1, dtype=torch.float32).flatten()
    effects = sizes * input_sizes if kept is None else sizes * input_sizes * kept
    effects = effects / effects.amax().clamp_min(1e-30)

    def shares(power: float) -> Tensor:
        powers = effects**power
        return powers * ((len(powers) if kept is None else kept.sum()) / powers.sum().clamp_min(1e-20))

    return shares(_INPUT_POWER) / input_sizes.square(), shares(_OUTPUT_POWER).sqrt() / sizes.clamp_min(1e-30)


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
    try:
        for forward in forwards:
            probe = Probe(forward.index)
            forward.backward(observer := _GradientObserver(variant, forward, rules, sums, probe), probe, autocast)
            for readers in observer.readers:
                sums.add_importance(readers)
    except Exception as error:  # a batch that does not fit fails again in the sweep
        if lacks_room := is_out_of_memory(error) or isinstance(error, OSError):
            warn_user(
                "There is no room for a backward pass, so each layer is calibrated for its own output, not the "
                "model's. Smaller batches would give a better result."
            )
        sums.clear()
        return lacks_room
    return True
