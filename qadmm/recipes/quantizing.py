"""Turns a config's [quantize] table into calls of the library."""

import copy
from collections.abc import Iterable
from contextlib import ExitStack
from typing import Any

from torch import distributed as dist
from torch import nn
from torch.optim import Optimizer

from qadmm.activations import ActivationSpec, Places, install
from qadmm.activations.fitting import fit_inputs
from qadmm.activations.places import is_convolution
from qadmm.admm.penalty import Geometric
from qadmm.calibration.plan import DEFAULT_GRIDS, Plan, plan
from qadmm.model import GridSpec, named_tensors, select
from qadmm.model.running import observable, read_batch, run_batch
from qadmm.recipes.config import QuantizeConfig
from qadmm.recipes.hardware import Hardware
from qadmm.recipes.loop import Loop
from qadmm.training.quantizer import ADMMQuantizer
from qadmm.weights import QuantizedWeight

_WITHOUT_ZERO = ("binary", "int2")


def make_plan(settings: QuantizeConfig, model: nn.Module, batches: Iterable[Any], hardware: Hardware) -> Plan:
    """Spend `settings.bits` on the weights that no pattern of `settings.grid` fixes. All processes get one plan."""
    fixed = settings.grids if isinstance(settings.grids, dict) else {}
    candidates = [name for name in DEFAULT_GRIDS if not (settings.keep_zeros and name in _WITHOUT_ZERO)]
    grids = {"*": candidates, **fixed}
    plans = [plan(model, batches, settings.bits or 0, grids=grids, group_size=settings.group_size, progress=False)]
    if hardware.world > 1:
        dist.broadcast_object_list(plans)
    return plans[0]


def activations_for(settings: QuantizeConfig, model: nn.Module, batches: Iterable[Any]) -> ActivationSpec:
    """`settings.activations` as the library takes it. A single grid leaves 8 bits to the layer that reads the data."""
    given = settings.activations
    if isinstance(given, dict):
        return {pattern: None if name == "float" else name for pattern, name in given.items()}
    if given is None or given == "float":
        return None
    return {"*": given} | ({} if given.startswith("int8") else dict.fromkeys(_first_weights(model, batches), "int8"))


def _first_weights(model: nn.Module, batches: Iterable[Any]) -> list[str]:
    """The names of the weights of the first layer to run."""
    called: list[nn.Module] = []
    with ExitStack() as stack:
        stack.enter_context(observable(model))
        for module in model.modules():
            if isinstance(module, nn.Linear) or is_convolution(module):
                stack.enter_context(module.register_forward_pre_hook(lambda layer, _: called.append(layer)))
        run_batch(model, next(iter(batches)))
    own = {id(parameter) for layer in called[:1] for parameter in layer.parameters() if parameter.dim() > 1}
    return [name for name, tensor in named_tensors(model).items() if id(tensor) in own]


def make_quantizer(
    settings: QuantizeConfig,
    grid: GridSpec,
    activations: ActivationSpec,
    loop: Loop,
    model: nn.Module,
    base: Optimizer,
    calibration: list[Any] | None,
) -> ADMMQuantizer:
    return ADMMQuantizer(
        model,
        base,
        grid=grid,
        total_steps=max(1, loop.total_steps),
        group_size=settings.group_size,
        activations=activations,
        calibration=calibration,
        method=settings.method,
        penalty=Geometric(*settings.penalty) if isinstance(settings.penalty, list) else settings.penalty,
        dual_step=settings.dual_step,
        relaxation=settings.relaxation,
        round_length=max(1, round(settings.round_epochs * loop.steps_per_epoch)) if settings.round_epochs else None,
        max_gain=settings.max_gain,
        update_probability=settings.update_probability,
        soft_weight=settings.soft_weight,
        seed=loop.seed,
        fused=settings.fused,
        compact_state=settings.compact_state,
        keep_zeros=settings.keep_zeros,
    )


def rounded_copy(
    settings: QuantizeConfig, grid: GridSpec, activations: ActivationSpec, model: nn.Module, batches: Iterable[Any]
) -> nn.Module:
    """A copy of the model with each weight on its nearest level, and activation ranges that suit the batches."""
    model = copy.deepcopy(model)
    targets = select(model, grid, settings.group_size, warn=False)
    for target in targets:
        target.parameter.data.copy_(QuantizedWeight.nearest(target.parameter, target.grid, target.layout).dequantize())
    inputs = (read_batch(model, batch) for batch in batches)
    install(model, fit_inputs(model, inputs, Places.of(model, targets, activations).grids, weighs=False))
    return model
