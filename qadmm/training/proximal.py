"""The default method: linearized ADMM, with the gradient taken at a soft projection that hardens over the run.

With z = x + u, each step moves x by the base optimizer's step and sets the parameter to S(z), where S goes from the
identity to the projection P. Each round then applies, with c = ηρ/(1 + ηρ):

    y ← P(z),    x ← x + c·(y - u - x),    u ← u + dual_step·(x - y).

η is the length of the base optimizer's steps in the round, in half spacings of the grid. So ρ has no units, and
means the same for any optimizer and learning rate. The state holds z, so that an ordinary step need not read u.

Where the base optimizer's steps are too short to carry weights from one level to the next, x moves by a multiple of
them: the layer's gain.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from qadmm.admm.penalty import Geometric
from qadmm.distributed import local, whole
from qadmm.grids import Sign
from qadmm.grids.base import least_squares_scale
from qadmm.grids.scales import TINY
from qadmm.training.layer import Layer, Piece
from qadmm.training.options import Options
from qadmm.training.rounds import Penalties
from qadmm.training.updates import LatentUpdate
from qadmm.weights import QuantizedWeight

ROUND_LENGTH = 8
PENALTY = Geometric(1e-4, 10.0)
PENALTY_DELAY = 2.0
"""The default ρ follows PENALTY at progress ** PENALTY_DELAY. An earlier pull stops weights that should still flip."""
DUAL_RATIO = 1.0
"""The default dual step, as a multiple of c. Far past c, the dual outruns x, and both oscillate."""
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
LEAST_TRAVEL = 0.4
"""The gain lets a random walk of the longest steps so far cover this much of the first ramp's half width in the run."""
MAX_GAIN = 10.0


def default_penalty(progress: float) -> float:
    return PENALTY(progress**PENALTY_DELAY)


class Proximal(LatentUpdate):
    def __init__(self, options: Options) -> None:
        super().__init__(options)
        self.length = int(options.round_length or ROUND_LENGTH)
        self.penalties = Penalties(options, default_penalty)
        self.settled_at = int(HARD_FROM * options.total_steps)
        self.before: dict[int, tuple[Tensor, Tensor]] = {}

    def start(self, layer: Layer, weight: QuantizedWeight, x: Tensor) -> None:
        super().start(layer, weight, x)
        self.penalties.start(layer)
        # Weights start far inside ±1, so on that grid the ramp of S starts as narrow as they are.
        narrow = isinstance(layer.grid, Sign)
        layer.put("softness", x.float().abs().mean().clamp(1e-4, 1) if narrow else torch.tensor(1.0))
        layer.put("gain", torch.tensor(0.0))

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
        for layer in layers:
            gain = _gain(layer)
            if not self._ends_round(step):
                layer.state["latent"].addcmul_(local(layer.parameter), gain, value=-1)
                continue
            overlap = layer.zeros(*layer.layout.scale_shape)
            self.before[layer.index] = overlap, _sample(layer).to(layer.dtype, copy=True)
            for piece in layer.pieces():
                piece["latent"].addcmul_(piece.parameter, gain, value=-1)
                piece.add_to_groups(overlap, piece.levels().mul_(piece.parameter))

    def abandon_step(self, layers: Sequence[Layer]) -> None:
        for layer in layers:
            layer.state["latent"].addcmul_(local(layer.parameter), _gain(layer))

    def after_step(self, layers: Sequence[Layer], step: int) -> None:
        for layer in layers:
            if self._ends_round(step):
                overlap, sample = self.before.pop(layer.index)
                self._rescale(layer, overlap)
                typical, moving = _step_lengths(layer, sample)
                self._fit_gain(layer, moving)
                self._end_round(layer, step, self.length * typical * _gain(layer))
                continue
            gain, softness = _gain(layer), self._softness(layer, step + 1)
            for piece in layer.pieces():
                piece["latent"].addcmul_(piece.parameter, gain)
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

    def _rescale(self, layer: Layer, overlap_before: Tensor) -> None:
        """Add the base optimizer's step to z, and move each scale by the part of that step which lies along y."""
        sums, gain = layer.zeros(4, *layer.layout.scale_shape), _gain(layer)
        sums[0] -= overlap_before
        for piece in layer.pieces():
            z, old = piece["latent"].addcmul_(piece.parameter, gain), piece.levels()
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

    def _fit_gain(self, layer: Layer, step_length: Tensor) -> None:
        """The gain only falls, so it undoes no decay of the learning rate. It is 0 until the layer has moved."""
        old, travel = layer.state["gain"], step_length * math.sqrt(self.options.total_steps)
        new = (LEAST_TRAVEL * layer.state["softness"] / travel).clamp(1, self.options.max_gain or MAX_GAIN)
        old.copy_(torch.where(step_length > 0, new.minimum(old.where(old > 0, new)), old))

    def _end_round(self, layer: Layer, step: int, step_length: Tensor) -> None:
        grid, rho = layer.grid, self.penalty(layer, step)
        pull = step_length * rho / (1 + step_length * rho)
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
            x = z.lerp_(y, pull).sub_(u)
            u.add_((x - y).mul_(dual_step)).mul_(kept)
            self.penalties.measure(norms, x, y, u)
            x.add_(u)
            self._write(piece, softness)
        layer.total(layer.state["change"])
        if self.penalties.rule:
            layer.state["latent"].sub_(layer.state["dual"])
            self.penalties.adapt(layer, norms, step)
            layer.state["latent"].add_(layer.state["dual"])


def _gain(layer: Layer) -> Tensor:
    return layer.state["gain"].clamp_min(1)


def _step_lengths(layer: Layer, sample_before: Tensor) -> tuple[Tensor, Tensor]:
    """The root mean square of the last step in half spacings: over all rows, and over the rows that move.

    The second weights each row by its own step, since in an embedding most rows stand still. The clamp keeps
    fourth powers finite where the scales are zero.
    """
    unit = layer.state["scales"].square().mean().clamp_min(TINY).sqrt() * layer.grid.spacing / 2
    squares = torch.atleast_1d(sample_before.sub_(_sample(layer)).div_(unit).clamp_(-1e3, 1e3).square_())
    rows = squares.flatten(1).mean(1) if squares.dim() > 1 else squares
    total, weighted = layer.total(torch.stack([rows.sum(), rows.square().sum()]))
    return (total / math.prod(layer.layout.shape[:1])).sqrt(), (weighted / total.clamp_min(TINY)).sqrt()


def _sample(layer: Layer) -> Tensor:
    """About 32 inputs of each row, so that the sample does not depend on how the rows are sharded."""
    weight = local(layer.parameter)
    return weight[:, :: max(1, weight.shape[1] // 32)] if weight.dim() > 1 else weight
