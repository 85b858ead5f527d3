"""The iteration of ADMM-Q."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from qadmm.admm.dual import rescale_dual_, update_dual_

Projection = Callable[[Tensor], Tensor]
"""Maps z to y, and may overwrite z."""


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
        update_dual_(self.u, self.x - pulled, self.dual_step)

    def set_penalty(self, rho: Tensor | float) -> None:
        rescale_dual_(self.u, self.rho, rho)
        self.rho = rho
