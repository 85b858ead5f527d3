"""The iteration of ADMM-Q, and the annealed run of it that both the default solver and calibration use."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from qadmm.admm.penalty import Geometric
from qadmm.solvers.discrete.quadratic import Quadratic

Projection = Callable[[Tensor], Tensor]
"""Maps z to y, and may overwrite z."""

# In units of the geometric mean of the eigenvalues. Far below it y is noise, and far above it y no longer moves.
_ANNEALING = Geometric(0.3, 3.0)


@dataclass
class Splitting:
    """The iterates of ADMM on f(x) + g(y) subject to x = y, with the scaled dual u = λ/ρ."""

    x: Tensor
    y: Tensor
    u: Tensor
    rho: Tensor | float
    relaxation: float = 1.0
    dual_step: float = 1.0

    def step(self, project: Projection, prox: Callable[[Tensor, Tensor | float], Tensor]) -> None:
        """y = P(x + u), then x = argmin f(x) + (ρ/2)‖x - y + u‖², then u += x - y."""
        self.y = project(self.x + self.u)
        pulled = self.y if self.relaxation == 1 else self.x.lerp(self.y, self.relaxation)
        self.x = prox(pulled - self.u, self.rho)
        self.u.add_(self.x, alpha=self.dual_step).sub_(pulled, alpha=self.dual_step)

    def set_penalty(self, rho: Tensor | float) -> None:
        self.u.mul_(self.rho / rho)
        self.rho = rho


def anneal(f: Quadratic, project: Projection, start: Tensor, iterations: int) -> Iterator[Tensor]:
    """Yield each y of a run in which ρ rises geometrically. f must be strictly convex."""
    floor = f.values[..., -1:] * torch.finfo(f.values.dtype).eps
    unit = f.values.maximum(floor).log().mean(-1, keepdim=True).exp()
    state = Splitting(start, start, torch.zeros_like(start), unit * _ANNEALING.start)
    for index in range(iterations):
        state.set_penalty(unit * _ANNEALING(index / max(iterations - 1, 1)))
        state.step(project, f.prox)
        yield state.y
