"""The default method: linearized ADMM, with the gradient taken at a soft projection that hardens over the run.

With z = x + u, each step moves x by the base optimizer's step and sets the parameter to S(z), where S goes from the
identity to the projection P. Each round then applies, with c = ηρ/(1 + ηρ):

    y ← P(z),    x ← x + c·(y - u - x),    u ← u + dual_step·(x - y).

η is the length of the base optimizer's steps in the round, in half spacings of the grid. So ρ has no units, and
means the same for any optimizer and learning rate. The state holds z, so that an ordinary step need not read u.

Where the base optimizer's steps are too short to carry weights from one level to the next, x moves by a multiple of
them: the layer's gain.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple, ParamSpec, TypeVar

import torch
from torch import Tensor
from torch._subclasses.fake_tensor import is_fake
from torch.optim import Optimizer

from qadmm.admm.dual import rescale_dual_
from qadmm.grids import Scales
from qadmm.training import step_limit
from qadmm.training.methods import compact
from qadmm.training.methods import proximal_kernels as kernels
from qadmm.training.methods import proximal_rules as rules
from qadmm.training.methods.latent import LatentMethod, LatentState
from qadmm.training.methods.penalties import PenalizedState, Penalties
from qadmm.training.methods.projection import count_fit_sums
from qadmm.training.options import Options
from qadmm.training.piece import Piece
from qadmm.training.stack import Stack
from qadmm.training.state import Extent, slot
from qadmm.weights import QuantizedWeight


@dataclass(kw_only=True, eq=False)
class ProximalState(LatentState, PenalizedState):
    """z is x + u. Of the two forms of the dual u = λ/ρ, one is present."""

    dual: Tensor | None = slot("dual", Extent.WEIGHT, optional=True)
    packed_dual: Tensor | None = slot("packed_dual", Extent.WEIGHT, optional=True)
    first_softness: Tensor = slot("softness", Extent.LAYER)
    """The softness of S at the start of the run."""
    gain: Tensor = slot("gain", Extent.LAYER, in_record=True)
    """0 until the layer has moved, which counts as 1."""
    scale_training: Tensor | None = slot("scale_training", Extent.GROUP, optional=True)
    """Where the scales are learned: Adam's moments, and what rounding has left, along a third axis."""


class _Before(NamedTuple):
    """What is kept of a piece's weights from before a round's last step."""

    overlap: Tensor
    sample: Tensor


ProximalStack = Stack[ProximalState]
P = ParamSpec("P")
R = TypeVar("R")


class Proximal(LatentMethod[ProximalState]):
    def __init__(self, options: Options) -> None:
        super().__init__(options)
        self.constants = options.constants
        self.length = int(options.round_length or self.constants.round_length)
        self.penalties = Penalties(options, self.constants.default_penalty, self.length)
        self.hard_from_step = int(self.constants.hard_from * options.total_steps)
        self._before: dict[Piece, _Before] = {}

    def start(self, weight: QuantizedWeight, x: Tensor) -> ProximalState:
        softness = x.new_ones(1, dtype=torch.float32)
        if weight.grid.dwarfs_weights:  # the ramp of S then starts as narrow as they are
            softness = x.float().abs().mean().clamp(1e-4, 1).reshape(1)
        return ProximalState.at(
            weight,
            z=x,
            dual=None if self.options.compact_state else x.new_zeros(()).expand_as(x),
            packed_dual=compact.packed_zeros(x) if self.options.compact_state else None,
            penalty=self.penalties.first(x),
            first_softness=softness,
            gain=torch.zeros_like(softness),
        )

    def start_calibrated(self, weight: QuantizedWeight, x: Tensor) -> ProximalState:
        """z leans from the calibrated level toward the float weight, which tells how soon it should flip."""
        layout, softness = weight.layout, self.constants.calibrated_softness
        reach = layout.expand(weight.placement).scale.abs() * (weight.grid.spacing * (1 - softness) / 2)
        y = layout.to_matrix(weight.dequantize())
        state = self.start(weight, layout.from_matrix((layout.to_matrix(x) - y).clamp_(-reach, reach).add_(y)))
        state.first_softness.fill_(softness)
        return state

    def point(self, stack: ProximalStack, piece: Piece, step: int) -> Tensor:
        z, out = piece.of(stack.state.z), torch.empty(piece.shape, dtype=stack.dtype, device=stack.device)
        softness = self.softness(stack, piece, step)
        kernels.soft_point(stack.grid, z, piece.place(stack.state.scales), softness, out, (None, None))
        return out

    def gain(self, stack: ProximalStack) -> Tensor:
        return stack.state.gain

    def steepness(self, stack: ProximalStack, piece: Piece, step: int) -> Tensor | float:
        return 0.0 if (softness := self.softness(stack, piece, step)) is None else 1 / softness

    def x(self, stack: ProximalStack, piece: Piece) -> Tensor:
        return piece.of(stack.state.z) - self._read_dual(stack, piece)

    def penalty(self, stack: ProximalStack, step: int) -> Tensor | float:
        return self.penalties.report(stack, step)

    def limit_step(self, base: Optimizer) -> None:
        if self.options.max_gain != 1 and step_limit.is_sgd(base):
            step_limit.clip_gradients_(base, self.constants.longest_sgd_step)

    def before_step(self, stacks: Sequence[ProximalStack], step: int) -> None:
        if not self.ends_round(step):
            super().before_step(stacks, step)
            return
        self._before = {}
        for stack in stacks:
            for piece in stack.pieces:
                parts = self.step_parts(stack, piece)
                overlap = self.run(kernels.open_step, stack.grid, *parts, self.spare(piece))
                self._before[piece] = _Before(overlap, rules.sample(piece, parts[1]).clone())

    def after_step(self, stacks: Sequence[ProximalStack], step: int) -> None:
        for stack in stacks:
            if self.ends_round(step):
                self._end_round(stack, step, self._fit_to_step(stack, step))
            else:
                for piece in stack.pieces:
                    self.advance(stack, piece, step)

    def run(self, kernel: Callable[P, R], *args: P.args, **kwargs: P.kwargs) -> R:
        return kernel(*args, **kwargs)

    def fade(self, step: int) -> float | None:
        """The share of the first softness that is left. None stands for 0, the projection itself."""
        return None if step >= self.hard_from_step else 1 - (step / self.hard_from_step) ** self.constants.hardening

    def first_softness(self, stack: ProximalStack, piece: Piece) -> Tensor | float:
        return piece.kept("softness", stack.state.first_softness, lambda one: _number_if_equal(one) or piece.each(one))

    def softness(self, stack: ProximalStack, piece: Piece, step: int) -> Tensor | float | None:
        return None if (fade := self.fade(step)) is None else self.first_softness(stack, piece) * fade

    def importance(self, stack: ProximalStack, piece: Piece) -> Tensor | None:
        """A factor on each weight's ρ, or None for 1."""
        return None

    def spare(self, piece: Piece, count: int = 2) -> kernels.Spare:
        return piece.spare(1), piece.spare(2) if count > 1 else None

    def step_parts(self, stack: ProximalStack, piece: Piece) -> tuple[Tensor, Tensor, Tensor, Scales, Tensor]:
        """z, the weights, the gain, the scales and the codes."""
        state = stack.state
        z, codes = piece.view_of("z", state.z), piece.view_of("codes", state.codes)
        gain = piece.kept("gain", state.gain, lambda gain: piece.each(gain.clamp_min(1)).detach())
        return z, piece.read(briefly=True), gain, piece.place(state.scales), codes

    def advance(self, stack: ProximalStack, piece: Piece, step: int) -> None:
        """End an ordinary step."""
        piece.add_parameters(stack.state.z, stack.state.gain, 1)
        self.write(stack, piece, step + 1)

    def write(self, stack: ProximalStack, piece: Piece, step: int) -> None:
        """Set the parameters to S(z)."""
        z, scales, out = piece.view_of("z", stack.state.z), piece.place(stack.state.scales), piece.output()
        self.run(
            kernels.soft_point, stack.grid, z, scales, self.softness(stack, piece, step), out, self.spare(piece, 1)
        )
        piece.write(out)

    def close_step(self, stack: ProximalStack, piece: Piece, step: int) -> tuple[Tensor, Tensor]:
        """Add a round's last step to z. Return each tile's sums, and a sample of the step up to its sign."""
        parts, before = self.step_parts(stack, piece), self._before.pop(piece)
        tiles = self.run(kernels.close_step, stack.scheme, *parts, before.overlap, self.spare(piece))
        return tiles, before.sample.sub_(rules.sample(piece, parts[1]))

    def ends_round(self, step: int) -> bool:
        return (step + 1) % self.length == 0

    def _fit_to_step(self, stack: ProximalStack, step: int) -> Tensor:
        """Close a round's last step, and fit the scales and the gain to it. Return `end_round`'s factors."""
        state, constants = stack.state, self.constants
        closed = [self.close_step(stack, piece, step) for piece in stack.pieces]
        squares = state.scale.flatten()
        if stack.grid.scaled:
            sums = [stack.grouping.join_tiles(tiles) for tiles, _ in closed]
            total, rate = stack.total_by_group(sums, 2 + count_fit_sums(stack)), constants.scale_rate * self.length
            squares = self.run(rules.move_scales_, stack.scheme, state.scales, total, rate, constants.scale_slack)
        mean_square = stack.mean_by_layer(squares)
        rows = [
            self.run(rules.row_steps, moves.reshape(len(moves), -1), piece.each_row(mean_square), stack.grid.spacing)
            for piece, (_, moves) in zip(stack.pieces, closed, strict=True)
        ]
        penalties = torch.stack([self.penalties.at(stack, step), self.penalties.at(stack, step + 1)])
        parts = (
            state.gain,
            state.first_softness,
            stack.total_by_layer(rows, 2, by_row=True),
            stack.whole_rows,
            penalties,
        )
        return self.run(rules.fit_gain_, self.options, self.length, *parts)

    def _end_round(self, stack: ProximalStack, step: int, factors: Tensor) -> None:
        state, adapts, measures = stack.state, self.penalties.rule is not None, []
        for piece in stack.pieces:
            z, codes, out = piece.view_of("z", state.z), piece.view_of("codes", state.codes), piece.output()
            own = rules.weigh_pull(self.options, piece.each(factors), self.importance(stack, piece))
            settings = self.constants.margin, own, adapts, self.softness(stack, piece, step + 1)
            with self._dual(stack, piece, step) as u:
                parts = z, u, codes, piece.place(state.scales)
                measures.append(self.run(kernels.end_round, stack.grid, *parts, *settings, out, self.spare(piece)))
            piece.write(out)
        state.change.copy_(stack.total_by_layer([part[:2] for part in measures], 2).T)
        if adapts:
            self.penalties.adapt(stack, [part[2:] for part in measures], step)
            self._rescale_dual(stack, factors[2], step)

    def _rescale_dual(self, stack: ProximalStack, old_rho: Tensor, step: int) -> None:
        """Follow the ρ that a rule chose. x stays, so z moves with u."""
        rho = self.penalties.at(stack, step + 1)
        for piece in stack.pieces:
            with self._dual(stack, piece, step) as u:
                x = piece.of(stack.state.z).sub_(u)
                x.add_(rescale_dual_(u, piece.each(old_rho), piece.each(rho)))
            self.write(stack, piece, step + 1)

    def _read_dual(self, stack: ProximalStack, piece: Piece) -> Tensor:
        state = stack.state
        if state.dual is not None:
            return piece.view_of("dual", state.dual)
        assert state.packed_dual is not None
        return compact.unpack(state.packed_dual[piece.rows], piece.of(state.z), _dual_unit(stack, piece))

    @contextmanager
    def _dual(self, stack: ProximalStack, piece: Piece, step: int) -> Iterator[Tensor]:
        """A piece of u, to be changed in place."""
        yield (u := self._read_dual(stack, piece))
        if (packed := stack.state.packed_dual) is not None:
            compact.pack_(packed[piece.rows], u, _dual_unit(stack, piece), compact.threshold(step // self.length))


def _dual_unit(stack: ProximalStack, piece: Piece) -> Tensor:
    return piece.place(stack.state.scales).scale.abs() * (stack.grid.spacing / compact.UNITS_PER_SPACING)


def _number_if_equal(values: Tensor) -> float | None:
    """The one number that all values are, if so. This waits for the device, once in a run."""
    numbers = set() if is_fake(values) else set(values.tolist())
    return numbers.pop() if len(numbers) == 1 else None
