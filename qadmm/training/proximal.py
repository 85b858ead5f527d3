"""The default method: linearized ADMM, with the gradient taken at a soft projection that hardens over the run.

With z = x + u, each step moves x by the base optimizer's step and sets the parameter to S(z), where S goes from the
identity to the projection P. Each round then applies, with c = ρ/(1 + ρ):

    y ← P(z),    x ← x + c·(y - u - x),    u ← u + dual_step·(x - y).

The state holds z rather than x, so that an ordinary step need not read u. docs/training.md gives the reasons.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from qadmm.admm.penalty import Geometric
from qadmm.distributed import whole
from qadmm.grids.base import TINY, least_squares_scale
from qadmm.training.layer import Layer, Piece
from qadmm.training.options import Options
from qadmm.training.rounds import Penalties
from qadmm.training.updates import LatentUpdate
from qadmm.weights import QuantizedWeight

ROUND_LENGTH = 4
PULL = (0.25, 4.0)
"""The default ρ at the start and the end, times the number of rounds. So runs of any length get the same total pull."""
DUAL_RATIO = 0.5
"""The default dual step, as a fraction of c. Past c, the dual moves faster than x can follow, and both oscillate."""
HARD_FROM = 0.85
"""The fraction of the run from which training sees only discrete weights."""
HARDENING = 0.7
"""softness = 1 - (progress / HARD_FROM) ** HARDENING"""
MARGIN = 0.65
"""How far z may go past the outer levels, in spacings. Without a limit, weights drift too far out ever to flip."""
CALIBRATED_SOFTNESS = 0.5
"""A calibrated run starts this soft, with each z where S(z) is the calibrated level."""
SCALE_RATE = 1.0
SCALE_SLACK = 3.0
"""A scale is at least its least-squares fit over this, so that weights which start at or near zero can grow."""


class Proximal(LatentUpdate):
    def __init__(self, options: Options) -> None:
        super().__init__(options)
        self.length = int(options.round_length or ROUND_LENGTH)
        rounds = max(options.total_steps / self.length, 4 * PULL[1])
        self.penalties = Penalties(options, Geometric(PULL[0] / rounds, PULL[1] / rounds))
        self.settled_at = int(HARD_FROM * options.total_steps)
        self.overlaps: dict[int, Tensor] = {}

    def start(self, layer: Layer, weight: QuantizedWeight, x: Tensor) -> None:
        super().start(layer, weight, x)
        self.penalties.start(layer)
        layer.put("softness", torch.tensor(1.0))

    def start_calibrated(self, layer: Layer, weight: QuantizedWeight, x: Tensor) -> None:
        """z leans from the calibrated level toward the float weight, which tells how soon it should flip."""
        self.start(layer, weight, x)
        layer.state["softness"].fill_(CALIBRATED_SOFTNESS)
        for piece in layer.pieces():
            reach = piece.scales.scale * (layer.grid.spacing * (1 - CALIBRATED_SOFTNESS) / 2)
            y = piece.y()
            piece["latent"].sub_(y).clamp_(-reach, reach).add_(y)

    def place(self, layers: Sequence[Layer], step: int) -> None:
        for layer in layers:
            softness = self._softness(layer, step)
            for piece in layer.pieces():
                self._write(piece, softness)

    def before_step(self, layers: Sequence[Layer], step: int) -> None:
        if not self._ends_round(step):
            super().before_step(layers, step)
            return
        for layer in layers:
            self.overlaps[layer.index] = overlap = layer.zeros(*layer.layout.scale_shape)
            for piece in layer.pieces():
                piece["latent"].sub_(piece.parameter)
                piece.add_to_groups(overlap, piece.levels().mul_(piece.parameter))

    def after_step(self, layers: Sequence[Layer], step: int) -> None:
        for layer in layers:
            if self._ends_round(step):
                self._rescale(layer)
                self._end_round(layer, step)
                continue
            softness = self._softness(layer, step + 1)
            for piece in layer.pieces():
                piece["latent"].add_(piece.parameter)
                self._write(piece, softness)

    def x(self, piece: Piece) -> Tensor:
        return piece["latent"] - piece["dual"]

    def penalty(self, layer: Layer, step: int) -> float | Tensor:
        return self.penalties.at(layer, step - step % self.length)

    def result(self, layer: Layer) -> QuantizedWeight:
        return QuantizedWeight.nearest(whole(layer.get("latent")), layer.grid, layer.layout, layer.scales)

    def _ends_round(self, step: int) -> bool:
        return (step + 1) % self.length == 0

    def _softness(self, layer: Layer, step: int) -> Tensor | None:
        """None stands for 0, the projection itself."""
        if step >= self.settled_at:
            return None
        return layer.state["softness"] * (1 - (step / self.settled_at) ** HARDENING)

    def _write(self, piece: Piece, softness: Tensor | None) -> None:
        grid, levels = piece.layer.grid, piece.scales.to_levels(piece["latent"])
        levels = grid.project_(levels) if softness is None else grid.soft_project_(levels, softness)
        piece.scales.to_values(levels, out=piece.parameter)

    def _rescale(self, layer: Layer) -> None:
        """Add the base optimizer's step to z, and move each scale by the part of that step which lies along y."""
        sums = layer.zeros(4, *layer.layout.scale_shape)
        sums[0] -= self.overlaps.pop(layer.index)
        for piece in layer.pieces():
            z, old = piece["latent"].add_(piece.parameter), piece.levels()
            new = piece.centred(layer.grid.project_(piece.scales.to_levels(z)))
            piece.add_to_groups(sums[0], old * piece.parameter)
            piece.add_to_groups(sums[1], old.square_())
            piece.add_to_groups(sums[2], new * z)
            piece.add_to_groups(sums[3], new.square_())
        if layer.grid.scaled:
            along, energy, overlap, new_energy = layer.total(sums)
            scale = layer.state["scales"]
            moved = (scale + SCALE_RATE * self.length * along / energy.clamp_min(TINY)).clamp(scale / 2, scale * 2)
            scale.copy_(moved.maximum(least_squares_scale(overlap, new_energy, scale) / SCALE_SLACK))

    def _end_round(self, layer: Layer, step: int) -> None:
        grid, rho = layer.grid, self.penalty(layer, step)
        pull = rho / (1 + rho)
        dual_step = DUAL_RATIO * pull if self.options.dual_step is None else self.options.dual_step
        dual_step = dual_step * (self.options.relaxation or 1.0)
        kept = 1.0 if self.penalties.rule else rho / self.penalty(layer, step + 1)
        low, high = grid.bounds[0] - MARGIN * grid.spacing, grid.bounds[1] + MARGIN * grid.spacing
        norms, softness = layer.zeros(4), self._softness(layer, step + 1)
        layer.state["change"].zero_()
        for piece in layer.pieces():
            z, u = piece["latent"], piece["dual"]
            levels = piece.scales.to_levels(z).clamp_(low, high)
            piece.scales.to_values(levels, out=z)
            piece.set_codes(grid.encode(levels), None, 0)
            y = piece.y()
            x = z.lerp_(y, pull if isinstance(pull, float) else pull.to(z.dtype)).sub_(u)
            u.add_((x - y).mul_(dual_step)).mul_(kept)
            self.penalties.measure(norms, x, y, u)
            x.add_(u)
            self._write(piece, softness)
        layer.total(layer.state["change"])
        if self.penalties.rule:
            layer.state["latent"].sub_(layer.state["dual"])
            self.penalties.adapt(layer, norms, step)
            layer.state["latent"].add_(layer.state["dual"])
