"""ADMM-Q, ADMM-R and ADMM-S as Huang et al. publish them, with inexact x-updates by the base optimizer.

The parameter is x, and the base optimizer minimises L(x) = f(x) + ⟨λ, x - y⟩ + (ρ/2)‖x - y‖². A round ends with

    λ ← λ + dual_step·ρ(h - y),    y ← P(h + λ/ρ),    where h = relaxation·x + (1 - relaxation)·y.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from qadmm.admm.updates import soft_fraction
from qadmm.distributed import local
from qadmm.errors import QadmmError
from qadmm.training.layer import Layer, Piece, squared_norm
from qadmm.training.options import Options
from qadmm.training.rounds import Penalties, round_seed
from qadmm.training.updates import Update
from qadmm.weights import QuantizedWeight

PENALTY = 1e-3
ROUNDS = 8
PROBABILITY = 0.3
"""The defaults are the paper's settings for MNIST with pre-training."""


class Classic(Update):
    def __init__(self, options: Options) -> None:
        super().__init__(options)
        self.penalties = Penalties(options, PENALTY)
        self.length = int(options.round_length or max(1, options.total_steps // ROUNDS))
        self.probability = (options.update_probability or PROBABILITY) if options.method == "admm-r" else None
        self.dual_step = 1.0 if options.dual_step is None else options.dual_step
        self.soft = options.method == "admm-s"

    def start(self, layer: Layer, weight: QuantizedWeight, x: Tensor) -> None:
        layer.set_weight(weight)
        self.penalties.start(layer)
        if self.soft:
            layer.put("latent", x)
        if self.options.inexactness:
            layer.put("anchor", x)

    def adjust_gradients(self, layers: Sequence[Layer], step: int, evaluation: int | None) -> Tensor | None:
        for layer in layers:
            if layer.parameter.grad is None:
                layer.parameter.grad = torch.zeros_like(layer.parameter)
            elif layer.parameter.grad.is_sparse:
                raise QadmmError(f"{layer.name} has a sparse gradient, which {self.options.method} cannot add to.")
        if not evaluation:
            if step == 0 and self.soft:
                self._soften(layers, 0)
            if self.options.inexactness and self._accurate_enough(layers, step):
                self._end_round(layers, step, step)
        value = None if evaluation is None else layers[0].zeros()
        for layer in layers:
            rho = self.penalty(layer, step)
            for piece in layer.pieces():
                gap = self._gap(piece)
                if value is not None:
                    value += (rho * (squared_norm(gap) - squared_norm(piece["dual"])) / 2).to(value.device)
                _gradient(piece).add_(gap.mul_(rho))
        return value

    def after_step(self, layers: Sequence[Layer], step: int) -> None:
        if (step + 1) % self.length == 0:
            self._end_round(layers, step, step + 1)

    def penalty(self, layer: Layer, step: int) -> float | Tensor:
        """A schedule moves ρ only every `length` steps, so that L stays the same function within a round."""
        return self.penalties.at(layer, step - step % self.length)

    def _y(self, piece: Piece) -> Tensor:
        return piece["latent"].clone() if self.soft else piece.y()

    def _gap(self, piece: Piece) -> Tensor:
        """x - y + u, which is ∇(L - f) / ρ."""
        y = self._y(piece)
        return torch.sub(piece.parameter, y, out=y).add_(piece["dual"])

    def _accurate_enough(self, layers: Sequence[Layer], step: int) -> bool:
        """Remark 4.2's test, ‖∇L‖ ≤ ργ·min(‖x - y‖, ‖x - x at the round's start‖). It waits for the device."""
        total = layers[0].zeros(3)
        for layer in layers:
            norms = layer.zeros(3)
            for piece in layer.pieces():
                slope = self._gap(piece).add_(_gradient(piece) / self.penalty(layer, step))
                parts = (slope, self.x(piece) - self._y(piece), self.x(piece) - piece["anchor"])
                norms += torch.stack([squared_norm(part) for part in parts])
            total += layer.total(norms).to(total.device)
        slope_norm, *distances = total.sqrt().tolist()
        return slope_norm <= (self.options.inexactness or 0) * min(distances)

    def _end_round(self, layers: Sequence[Layer], step: int, next_step: int) -> None:
        for layer in layers:
            norms, target = layer.zeros(4), torch.empty_like(layer.state["dual"])
            for piece in layer.pieces():
                x, y = self.x(piece), self._y(piece)
                relaxed = y.lerp(x, self.options.relaxation or 1.0)
                piece["dual"].add_(relaxed - y, alpha=self.dual_step)
                self.penalties.measure(norms, x, y, piece["dual"])
                piece.part_of(target).copy_(relaxed)
            if not self.penalties.rule:
                layer.state["dual"].mul_(self.penalty(layer, step) / self.penalty(layer, next_step))
            self.penalties.adapt(layer, norms, step)
            target += layer.state["dual"]
            layer.project(target, self.probability, round_seed(self.options.seed, next_step))
            if self.soft:
                layer.state["latent"].copy_(target)
            if self.options.inexactness:
                layer.state["anchor"].copy_(local(layer.parameter))
        if self.soft:
            self._soften(layers, next_step)

    def _soften(self, layers: Sequence[Layer], step: int) -> None:
        """Turn `latent` from z into ADMM-S's y. The distance to the grid is one norm over all layers."""
        squared = layers[0].zeros()
        for layer in layers:
            part = sum((squared_norm(piece.y() - piece["latent"]) for piece in layer.pieces()), layer.zeros())
            squared += layer.total(part).to(squared.device)
        for layer in layers:
            radius = (self.options.soft_weight or 0) / self.penalty(layer, step)
            fraction = soft_fraction(squared.sqrt().to(layer.parameter.device), radius).to(layer.dtype)
            for piece in layer.pieces():
                piece["latent"].lerp_(piece.y(), fraction)


def _gradient(piece: Piece) -> Tensor:
    return piece.part_of(local(piece.layer.parameter.grad))
