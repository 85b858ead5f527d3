"""What the ADMM methods share: ρ for each layer, and a seed for each round."""

import hashlib

import torch
from torch import Tensor

from qadmm.admm.penalty import Residuals
from qadmm.training.layer import Layer, squared_norm
from qadmm.training.options import Options, Penalty

ADAPTIVE_RANGE = 30.0
"""An adaptive ρ stays within this factor of the default. Rounds without a flip would otherwise raise it for ever."""


class Penalties:
    """ρ as a number that follows a schedule, or as a tensor in each layer's state that follows a rule."""

    def __init__(self, options: Options, default: Penalty) -> None:
        self.options, self.default, self.rule = options, default, options.rule

    def start(self, layer: Layer) -> None:
        layer.put("dual", torch.zeros_like(layer.get("codes")))
        if self.rule:
            layer.put("penalty", torch.tensor(self.scheduled(0)))

    def scheduled(self, step: int) -> float:
        return self.options.scheduled_penalty(step / self.options.total_steps, self.default)

    def at(self, layer: Layer, step: int) -> float | Tensor:
        return layer.state["penalty"] if self.rule else self.scheduled(step)

    def measure(self, norms: Tensor, x: Tensor, y: Tensor, u: Tensor) -> None:
        """Add one piece to the squared norms of x - y, x, y and u."""
        if self.rule:
            norms += torch.stack([squared_norm(part) for part in (x - y, x, y, u)])

    def adapt(self, layer: Layer, norms: Tensor, step: int) -> None:
        """Apply the rule, and rescale u so that λ = ρu stays as it is."""
        if self.rule:
            rho, centre = layer.state["penalty"], self.scheduled(step)
            gap, x, y, u = layer.total(norms).sqrt().float()
            residuals = Residuals(gap, rho * layer.state["change"][0].sqrt(), x.maximum(y), rho * u)
            new = self.rule.update(rho, residuals).clamp(centre / ADAPTIVE_RANGE, centre * ADAPTIVE_RANGE)
            layer.state["dual"].mul_(rho / new)
            rho.copy_(new)


def round_seed(seed: int, step: int) -> int:
    return int.from_bytes(hashlib.sha256(f"{seed} {step}".encode()).digest()[:8])
