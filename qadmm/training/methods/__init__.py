"""The training methods. Each has a typed state, and works on stacks of layers around the base optimizer's step."""

from collections.abc import Callable
from typing import Any

from torch.optim import Optimizer

from qadmm.training.methods.base import TrainingMethod
from qadmm.training.methods.baselines import BinaryConnect, ProjectedGradient, RoundAtEnd
from qadmm.training.methods.classic import Classic
from qadmm.training.methods.fine_tuning import FineTuning
from qadmm.training.methods.proximal import Proximal
from qadmm.training.methods.proximal_fused import FusedProximal
from qadmm.training.options import Options

_METHODS: dict[str, Callable[[Options], TrainingMethod[Any]]] = {
    "proximal": Proximal,
    "admm-q": Classic,
    "admm-r": Classic,
    "admm-s": Classic,
    "pgd": ProjectedGradient,
    "gd-proj": RoundAtEnd,
    "binary-connect": BinaryConnect,
}


def make_method(options: Options, base: Optimizer) -> TrainingMethod[Any]:
    if options.constants.curvature_weighted or options.constants.scale_learning_rate:
        return FineTuning(options, base)
    return FusedProximal(options) if options.fused else _METHODS[options.method](options)
