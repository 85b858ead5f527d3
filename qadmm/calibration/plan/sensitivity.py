"""Measures how much an error in each weight moves the model's output.

Only gradients of the weights are used, so it does not matter how a model multiplies them. For a random probe of the
output (see `Reference.probe`) let Γ be a weight's gradient, as a matrix. Independent errors Δ then give a distance of
Σ E[Γᵢⱼ²] Δᵢⱼ² / 2. E[ΓᵀΓ] is the second moment of the layer's inputs, with each sample weighed by its effect on the
output, as in YAQA (Tseng, Sun and De Sa, arXiv 2505.22988). It tells how much of that distance calibration can remove.
"""

import statistics
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor, nn

from qadmm.errors import QadmmError, is_out_of_memory, warn_user
from qadmm.model import Inputs, Target
from qadmm.model.outputs import OutputKind, Reference
from qadmm.model.probing import Probe, differentiable
from qadmm.model.running import run_batch
from qadmm.model.substituting import substituted

_PROBES, _MOST_PROBES_PER_BATCH = 16, 4
_WIDEST_GRAM = 1024  # inputs; those of a wider layer are judged by this many
_DAMPINGS = 0.02, 0.3
_NOISE, _NOISE_BATCHES = 0.05, 2  # for weights without a gradient: the error relative to a row's size, and its trials


@dataclass
class Sensitivity:
    """An error Δ in the weight's matrix gives a distance of Σ rowsᵢ columnsⱼ Δᵢⱼ². `columns` sums to 1."""

    rows: Tensor
    columns: Tensor
    remainders: Tensor | float = 1.0
    """For each column, the share that is left when the other entries of its row make up for a rounding error."""
    reached: bool = True
    """If not, the batches never use the weight, and it is taken to be as sensitive as the median one."""

    def distances(self, error: Tensor, gain: float = 1.0) -> Tensor:
        """For each entry. `gain` is how much of that making up a grid allows, from 0 to 1."""
        return error.square().mul_(self.columns * self.remainders**gain).mul_(self.rows.unsqueeze(1))


def measure_sensitivities(
    model: nn.Module,
    batches: Sequence[Inputs],
    targets: Sequence[Target],
    kind: OutputKind | None,
    on_batch: Callable[[], object],
) -> tuple[dict[str, Sensitivity], bool]:
    """Return each target's sensitivity, and whether the distance is a KL divergence. The model must be in eval mode."""
    probe = Probe()
    references = [Reference(run_batch(model, x, i), x, kind) for i, x in enumerate(batches[:_NOISE_BATCHES])]
    try:
        found = _by_gradients(model, batches, targets, kind, probe, on_batch)
    except (RuntimeError, QadmmError) as error:
        cause = error.__cause__ if isinstance(error, QadmmError) else error
        if is_out_of_memory(cause) or not isinstance(cause, RuntimeError):
            raise
        for index, inputs in enumerate(batches):  # a batch that also fails without gradients is at fault itself
            run_batch(model, inputs, index)
        reason = str(cause).partition("\n")[0]
        warn_user(f"The model has no backward pass, so plan runs it for each weight: {reason}")
        found = {}
    for target in targets:
        if target.name not in found and (distance := _noise_distance(model, batches, references, target, probe)):
            found[target.name] = _even(target, distance / _NOISE**2)
    run_batch(model, batches[0], 0)  # layers that cache a product of their weight, as pruned ones do, drop the stand-in
    return found | _unreached(targets, found), all(reference.is_kl for reference in references)


def _by_gradients(
    model: nn.Module,
    batches: Sequence[Inputs],
    targets: Sequence[Target],
    kind: OutputKind | None,
    probe: Probe,
    on_batch: Callable[[], object],
) -> dict[str, Sensitivity]:
    """The sensitivities of the targets that a gradient reaches."""
    repeats = min(-(-_PROBES // len(batches)), _MOST_PROBES_PER_BATCH)
    moments = {target.name: _Moments(target, repeats * len(batches)) for target in targets}
    with _gradients_to_moments(model, targets, moments) as leaves:
        for index, inputs in enumerate(batches):
            output = run_batch(model, inputs, index)
            reference = Reference(output, inputs, kind)
            for repeat in range(repeats):
                probe.backward(output, reference, leaves, keep_graph=repeat < repeats - 1)
            del output, reference  # make room for the next batch
            on_batch()
    return {name: one.sensitivity() for name, one in moments.items() if one.is_usable}


class _Moments:
    """Sums over a weight's gradients. ΓᵀΓ is kept for the earlier and the later half of them apart."""

    def __init__(self, target: Target, count: int) -> None:
        self._layout, self._count, self._seen = target.layout, count, 0
        layout, zeros = target.layout, partial(torch.zeros, device=target.parameter.device, dtype=torch.float32)
        width = max(1, min(layout.inputs, _WIDEST_GRAM, layout.channels * count // 4))
        self._rows, self._columns, self._grams = zeros(layout.channels), zeros(layout.inputs), zeros(2, width, width)

    def take(self, leaf: Tensor) -> None:
        """Add a leaf's gradient and free it, so that the gradients of all weights never exist at once."""
        assert leaf.grad is not None
        gradient, leaf.grad = self._layout.to_matrix(leaf.grad.to_dense()).float(), None
        squares = gradient.square()
        self._rows += squares.sum(1)
        self._columns += squares.sum(0)
        part = gradient[:, : self._grams.shape[1]]
        with torch.autocast(part.device.type, enabled=False):
            self._grams[int(2 * self._seen >= self._count)].addmm_(part.T, part)
        self._seen += 1

    @property
    def is_usable(self) -> bool:
        return bool(0 < self._rows.sum() < torch.inf)

    def sensitivity(self) -> Sensitivity:
        rows, columns = self._rows / (2 * self._count), self._columns / self._columns.sum()
        with torch.autocast(self._grams.device.type, enabled=False):
            known = _remainders(*self._grams)
        rest = (known @ columns[: len(known)] / columns[: len(known)].sum()).nan_to_num(1.0)
        return Sensitivity(rows, columns, torch.cat([known, rest.expand(len(columns) - len(known))]))


def _remainders(gram: Tensor, held_out: Tensor) -> Tensor:
    """The share of each input's energy that is left after it is predicted from the weaker ones.

    That is what error feedback leaves of a rounding error. The prediction is fitted on one half of the gradients and
    scored on the other, or too few samples would make every layer look easy.
    """
    if not (gram.any() and held_out.any()):
        return torch.ones_like(gram[0])
    order = gram.diagonal().argsort()
    gram, held_out = (matrix[order][:, order] / matrix.diagonal().sum() for matrix in (gram, held_out))
    diagonal, energies = gram.diagonal(), [held_out.diagonal()]
    for damping in _DAMPINGS:
        factor, failed = torch.linalg.cholesky_ex(gram + torch.diag(damping * (diagonal + diagonal.mean() / 10)))
        if not failed:
            identity = torch.eye(len(gram), device=gram.device, dtype=gram.dtype)
            residuals = torch.linalg.solve_triangular(factor / factor.diagonal(), identity, upper=False)
            energies.append(((residuals @ held_out) * residuals).sum(1))
    shares = min(energies, key=lambda one: float(one.sum())) / held_out.diagonal()
    return shares.nan_to_num(1.0).clamp(1e-3, 1)[order.argsort()]


@contextmanager
def _gradients_to_moments(
    model: nn.Module, targets: Sequence[Target], moments: Mapping[str, _Moments]
) -> Iterator[list[Tensor]]:
    """Send the gradient of each target, frozen or not, to its moments. Gives the leaves to differentiate by."""
    with ExitStack() as stack:
        stack.enter_context(differentiable(model))
        leaves: list[Tensor] = []
        for target in targets:
            leaf = nn.Parameter(target.parameter.detach())
            leaf.register_post_accumulate_grad_hook(moments[target.name].take)
            stack.enter_context(substituted(target, leaf))
            leaves.append(leaf)
        yield leaves


def _noise_distance(
    model: nn.Module,
    batches: Sequence[Inputs],
    references: Sequence[Reference],
    target: Target,
    probe: Probe,
) -> float:
    """The distance that noise in this weight alone gives, by forward passes."""
    matrix = target.layout.to_matrix(target.parameter.detach()).float()
    noise = torch.randn(matrix.shape, generator=probe.generator, device="cpu").to(matrix.device)
    noisy = target.layout.from_matrix(matrix + _NOISE * matrix.square().mean(1, keepdim=True).sqrt() * noise)
    with substituted(target, nn.Parameter(torch.empty_like(target.parameter).copy_(noisy), requires_grad=False)):
        distances = [float(one.distance(run_batch(model, batches[i], i))) for i, one in enumerate(references)]
    distance = statistics.mean(distances)
    return max(distance, 0.0) if distance < torch.inf else 1.0


def _even(target: Target, distance: float, reached: bool = True) -> Sensitivity:
    """The same for all entries, and such that an error as large as the weight itself gives this distance."""
    layout, weight = target.layout, target.parameter.detach()
    each = distance * layout.inputs / max(float(weight.float().square().sum()), 1e-30)
    full = partial(torch.full, device=weight.device, dtype=torch.float32)
    return Sensitivity(full((layout.channels,), min(each, 1e30)), full((layout.inputs,), 1 / layout.inputs), 1, reached)


def _unreached(targets: Sequence[Target], found: Mapping[str, Sensitivity]) -> dict[str, Sensitivity]:
    """Other inputs may use these weights, so they must not get the fewest bits merely because these batches do not."""
    if not found:
        raise QadmmError("The model's output for these batches depends on none of the weights to quantize.")
    per_entry = []
    for target in targets:
        if one := found.get(target.name):
            matrix = target.layout.to_matrix(target.parameter.detach()).float()
            per_entry.append(float(one.distances(matrix).mean()))
    typical = statistics.median(per_entry)
    return {one.name: _even(one, typical * one.parameter.numel(), False) for one in targets if one.name not in found}
