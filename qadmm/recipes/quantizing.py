"""Turns a config's [quantize] table into calls of the library."""

import copy
from collections.abc import Iterable
from typing import Any

from torch import distributed as dist
from torch import nn
from torch.optim import Optimizer

from qadmm.admm.penalty import Geometric
from qadmm.calibration.plan import DEFAULT_GRIDS, Plan, plan
from qadmm.model import GridSpec, select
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


def make_quantizer(
    settings: QuantizeConfig,
    grid: GridSpec,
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


def rounded_copy(settings: QuantizeConfig, grid: GridSpec, model: nn.Module) -> nn.Module:
    """A copy of the model with each weight on its nearest level."""
    model = copy.deepcopy(model)
    for target in select(model, grid, settings.group_size, warn=False):
        target.parameter.data.copy_(QuantizedWeight.nearest(target.parameter, target.grid, target.layout).dequantize())
    return model
