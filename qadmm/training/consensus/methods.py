"""How a rank's x moves between two communications."""

import math
from collections.abc import Sequence
from typing import ClassVar

import torch
from torch import Tensor

from qadmm.admm.consensus import anchor, linearized_step
from qadmm.distributed import local
from qadmm.training.consensus.variables import Variable


class LocalMethod:
    name: ClassVar[str]
    number: ClassVar[int]
    """Stands for the method in checkpoints."""
    penalty: ClassVar[float]
    """The default ρ."""
    shares_grid_point: ClassVar[bool] = True
    """Whether the shared variable is y. If not, it is the ranks' mean, and λ is in the units of a round's steps."""
    restarts: ClassVar[bool] = True
    """Whether x starts each round at the shared variable. If not, that is a block which may sit a round out."""
    steps_base: ClassVar[bool] = True
    """Whether the base optimizer takes the steps. If not, the gradients are summed."""
    inner_method: ClassVar[str] = "gd-proj"
    max_gain: ClassVar[float | None] = None
    """ADMMQuantizer's settings on each rank. The published methods need nothing but rounding."""

    def before_step(self, variables: Sequence[Variable], rho: float, round_length: int) -> None:
        """Move x before the base optimizer does."""

    def adjust_gradients(self, variables: Sequence[Variable], rho: float, valued: bool) -> Tensor | None:
        """Add the penalty's gradient. Return its value if `valued`."""
        return None

    def end_round(self, variable: Variable, rho: float, steps: int, rate: float) -> None:
        """Move x after the round's `steps`, before the dual is updated."""


class Pulled(LocalMethod):
    """x is the latent weight of ADMMQuantizer's default method, which runs on each rank and pulls x to the grid.

    So the consensus penalty need only pull toward the mean, where each round also starts. A pull to y that is strong
    enough to hold the ranks together would erase how close each weight is to flipping.
    """

    name, number, penalty, shares_grid_point = "proximal", 0, 0.3, False
    inner_method, max_gain = "proximal", 1  # ranks with unequal gains would count unequally in the mean

    def before_step(self, variables: Sequence[Variable], rho: float, round_length: int) -> None:
        """The penalty as a proximal step, which keeps it out of the base optimizer's moments. A round adds up to ρ."""
        pulls = torch._foreach_div([variable.dual for variable in variables], -rho)
        torch._foreach_add_(pulls, [variable.shared for variable in variables])
        targets = [pull.to(variable.x.dtype) for pull, variable in zip(pulls, variables, strict=True)]
        torch._foreach_lerp_([variable.x for variable in variables], targets, rho / (rho + round_length))


class Exact(LocalMethod):
    """The base optimizer minimises f(x) + (ρ/2)‖x - y + λ/ρ‖². These are Algorithms 1 and 2 of Hong et al."""

    name, number, penalty, restarts = "admm-q", 1, 1e-2, False

    def adjust_gradients(self, variables: Sequence[Variable], rho: float, valued: bool) -> Tensor | None:
        squares = []
        for variable in variables:
            parameter, gap = variable.parameter, variable.x - anchor(variable.shared, variable.dual, rho)
            if parameter.grad is None:
                parameter.grad = torch.zeros_like(parameter)
            elif parameter.grad.is_sparse:
                parameter.grad = parameter.grad.to_dense()
            local(parameter.grad).add_(gap, alpha=rho)
            squares += [gap.square().sum()] if valued else []
        return rho * torch.stack(squares).sum() / 2 if valued else None


class Linearized(LocalMethod):
    """The model holds y, and the round's mean gradient gives one linearized step. This is Algorithm 3 of Hong et al."""

    name, number, penalty, steps_base = "linearized", 2, 0.3, False

    def end_round(self, variable: Variable, rho: float, steps: int, rate: float) -> None:
        assert variable.gradient is not None
        mean = variable.gradient.div_(steps)
        variable.x.copy_(linearized_step(variable.shared, mean, variable.dual, rho, 1 / rate if rate else math.inf))
        mean.zero_()


LOCAL_METHODS = {method.name: method for method in (Pulled(), Exact(), Linearized())}
