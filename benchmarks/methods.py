"""qadmm and its peers behind one interface: each takes a task's start model and returns the trained, discrete model."""

import functools
import logging
import math

import torch
from torch import nn

import qadmm
from benchmarks.tasks import OPTIMIZERS
from qadmm.model import select
from qadmm.training import step_limit
from qadmm.training.options import ProximalConstants


def base_optimizer(model, name, rate, weight_factor=1):
    """The first group holds the weights that every method quantizes."""
    weights = [target.parameter for target in select(model, "binary")]
    others = [p for p in model.parameters() if all(p is not weight for weight in weights)]
    return OPTIMIZERS[name]([{"params": weights, "lr": weight_factor * rate}, {"params": others}], rate)


def train_float(task, model, grid, optimizer, rate, seed):
    base = base_optimizer(model, optimizer, rate)
    task.train(model, base, base, task.steps, seed)


def train_qadmm(task, model, grid, optimizer, rate, seed, calibrate=True, **options):
    base = base_optimizer(model, optimizer, rate)
    batches = list(task.batches(task.calibration_batches, seed)) if calibrate and task.pretrained else None
    quantizer = qadmm.ADMMQuantizer(model, base, grid, task.steps, calibration=batches, **options)
    task.train(model, quantizer, base, task.steps, seed)
    quantizer.finalize()


def torchao_optimizer(base, grid, kind, hard):
    """torchao's QuantOptimizer with least-squares levels per channel. At 2 bits they need not be evenly spaced."""
    logging.disable(logging.WARNING)
    from torchao.prototype.parq import optim, quant

    base.param_groups[0]["quant_bits"] = {"binary": 1, "ternary": 0, "int2": 2}[grid]
    maps = {
        "ste": optim.ProxHardQuant(),
        "parq": optim.ProxPARQ(0, hard),
        "binaryrelax": optim.ProxBinaryRelax(0, hard),
    }
    return optim.QuantOptimizer(base, quant.LSBQuantizer(), maps[kind], quant_per_channel=True)


def train_torchao(task, model, grid, optimizer, rate, seed, kind, hard_from=0.8, weight_factor=1):
    base = base_optimizer(model, optimizer, rate, weight_factor)
    task.train(model, torchao_optimizer(base, grid, kind, int(hard_from * task.steps)), base, task.steps, seed)


@functools.cache
def _calibrated(task, grid, seed):
    """The model and the weights that qadmm's run of this seed starts from."""
    model = task.start(task.start_seed or seed)
    return model, qadmm.calibrate(model, list(task.batches(task.calibration_batches, seed)), grid, progress=False)


def leaning(weight, floats, lean):
    """Latent weights that lean from their calibrated levels toward `floats`, by at most `lean` half spacings.

    Each channel keeps its mean magnitude, from which torchao takes the scale.
    """
    layout, levels = weight.layout, weight.layout.to_matrix(weight.dequantize())
    reach = weight.scales * (lean * weight.grid.spacing / 2)
    latent = levels + (layout.to_matrix(floats) - levels).clamp(-reach, reach)
    ratio = levels.abs().mean(1, keepdim=True) / latent.abs().mean(1, keepdim=True)
    return layout.from_matrix(latent * ratio.nan_to_num(0.0))


def train_calibrated_torchao(task, model, grid, optimizer, rate, seed, kind, hard_from=0.8, weight_factor=1, lean=0.5):
    """A peer with all of qadmm's start: its codes, scales, biases and BatchNorm statistics, and its limit for SGD."""
    calibrated, weights = _calibrated(task, grid, seed)
    latent = {name: leaning(weight, model.get_parameter(name).detach(), lean) for name, weight in weights.items()}
    model.load_state_dict(calibrated.state_dict())
    base = base_optimizer(model, optimizer, rate, weight_factor)

    def before_step(*_):  # by now the gradient is taken, and torchao has put its latent weights in the model
        while latent:
            name, values = latent.popitem()
            model.get_parameter(name).detach().copy_(values)
        if step_limit.is_sgd(base):
            step_limit.clip_gradients_(base, ProximalConstants().longest_sgd_step)

    base.register_step_pre_hook(before_step)
    task.train(model, torchao_optimizer(base, grid, kind, int(hard_from * task.steps)), base, task.steps, seed)


def train_brevitas(task, model, grid, optimizer, rate, seed, weight_factor=1):
    """For the MLPs: QuantLinear with a learned scale per channel. Its narrow 2-bit range is ternary."""
    from brevitas.core.scaling import ScalingImplType
    from brevitas.inject.enum import QuantType, StatsOp
    from brevitas.nn import QuantLinear

    options = {
        "weight_quant_type": QuantType.BINARY if grid == "binary" else QuantType.INT,
        "weight_bit_width": 1 if grid == "binary" else 2,
        "weight_narrow_range": grid != "int2",
        "weight_scaling_per_output_channel": True,
        "weight_scaling_impl_type": ScalingImplType.PARAMETER_FROM_STATS,
        "weight_scaling_stats_op": StatsOp.AVE if grid == "binary" else StatsOp.MAX,
    }
    for index, layer in enumerate(model):
        if isinstance(layer, nn.Linear):
            model[index] = QuantLinear(layer.in_features, layer.out_features, bias=True, **options)
            with torch.no_grad():
                model[index].weight.copy_(layer.weight)
                model[index].bias.copy_(layer.bias)
    base = base_optimizer(model, optimizer, rate, weight_factor)
    task.train(model, base, base, task.steps, seed)


METHODS = {
    "float": train_float,
    "qadmm": train_qadmm,
    **{kind: functools.partial(train_torchao, kind=kind) for kind in ("parq", "binaryrelax", "ste")},
    "brevitas": train_brevitas,
    **{f"{kind}-calibrated": functools.partial(train_calibrated_torchao, kind=kind) for kind in ("parq", "ste")},
}


def _with_constants(**constants):
    return functools.partial(train_qadmm, method=ProximalConstants(**constants))


VARIANTS = {
    "no-calibration": functools.partial(train_qadmm, calibrate=False),
    "no-gain": functools.partial(train_qadmm, max_gain=1),
    "no-dual": functools.partial(train_qadmm, dual_step=0),
    "no-penalty-or-dual": functools.partial(train_qadmm, penalty=1e-12),
    "no-soft-projection": _with_constants(hard_from=0),
    "no-clipping": _with_constants(margin=1e6),
    "no-scale-step": _with_constants(scale_rate=0),
}
OPTIONS = {
    "compact": functools.partial(train_qadmm, compact_state=True),
    "no-sgd-limit": _with_constants(longest_sgd_step=math.inf),
}
