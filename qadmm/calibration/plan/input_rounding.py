"""What it costs that an engine rounds each layer's inputs to 8 bits, with a scale for each group of them.

Where one channel is far larger than the others of its group, as in GPT-2, that costs more than 4-bit weights do.
"""

from collections import defaultdict
from collections.abc import Collection, Sequence

import torch
from torch import Tensor, nn

from qadmm.calibration.capture.forwards import Forward, watchable
from qadmm.calibration.capture.tracking import Tracker
from qadmm.calibration.capture.uses import Use
from qadmm.errors import QadmmError, is_out_of_memory, warn_user
from qadmm.model import Inputs
from qadmm.model.outputs import OutputKind
from qadmm.model.probing import Probe
from qadmm.model.running import Caller
from qadmm.model.substituting import Inventory, Variant

_MOST_BATCHES = 4

Costs = dict[tuple[str, int], float]
"""By a weight's name and the size of a group."""


def round_in_groups(inputs: Tensor, size: int) -> Tensor:
    """To the integers from -127 to 127, times a scale for each `size` neighbours along the last axis."""
    groups = inputs.float().unflatten(-1, (-1, size))
    scales = groups.abs().amax(-1, keepdim=True).clamp_min(1e-30) / 127
    return (groups / scales).round_().mul_(scales).flatten(-2).to(inputs.dtype)


def rounding_costs(
    model: nn.Module,
    batches: Sequence[Inputs],
    inventory: Inventory,
    sizes: Collection[int],
    kind: OutputKind | None = None,
) -> Costs:
    """The distance from the float model that rounding adds at each weight alone, to second order."""
    costs: Costs = defaultdict(float)
    batches = batches[:: -(-len(batches) // _MOST_BATCHES)]
    caller = Caller(model, inventory.device(next(iter(inventory.named.values())).parameter))
    with watchable(model), torch.autocast(caller.device.type, enabled=False):
        for index, inputs in enumerate(batches):
            forward, probe = Forward(caller, inputs, index), Probe(index)
            try:
                forward.backward(_Observer(Variant(inventory), forward, probe, sizes, costs), probe, kind=kind)
            except (RuntimeError, QadmmError) as error:
                if is_out_of_memory(error.__cause__ or error):
                    raise
                warn_user(f"The plan ignores the engine's rounding of inputs, as a backward pass failed: {error}")
                return {}
    return {key: cost / len(batches) for key, cost in costs.items()}


class _Observer(Tracker):
    """Keeps only each group's mean squared error until the gradient arrives."""

    def __init__(self, variant: Variant, forward: Forward, probe: Probe, sizes: Collection[int], costs: Costs) -> None:
        super().__init__(variant, forward, {})
        self._probe, self._sizes, self._costs = probe, sizes, costs

    def before_matmul(self, use: Use) -> None:
        inputs, name = use.inputs.detach().float(), use.part.name
        errors = {
            size: (round_in_groups(inputs, size) - inputs).square_().unflatten(-1, (-1, size)).mean(-1)
            for size in self._sizes
            if use.window is None and inputs.shape[-1] % size == 0
        }

        def on_gradient(gradient: Tensor) -> None:
            for size, error in errors.items():
                squares = gradient.float().square().unflatten(-1, (-1, size)).sum(-1)
                self._costs[name, size] += float((squares * error).sum()) / 2

        use.inputs = self._probe.observe(use.inputs, on_gradient)
