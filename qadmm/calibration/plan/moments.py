"""Second moments of a weight's gradients, which say how much an error in it moves the model's output.

For a random probe of the output (see `Reference.probe`) let Γ be a weight's gradient, as a matrix. Independent errors
Δ then give a distance of Σ E[Γᵢⱼ²] Δᵢⱼ² / 2. E[ΓᵀΓ] is the second moment of the layer's inputs, with each sample
weighed by its effect on the output, as in YAQA (Tseng, Sun and De Sa, arXiv 2505.22988).
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from qadmm.weights import Layout

_RUN, _RUNS = 256, 3  # ΓᵀΓ is kept for so many runs of inputs. Every block type divides a run.
_MOST_ROWS = 1024  # of each gradient, that enter ΓᵀΓ


@dataclass
class Sensitivity:
    """Independent errors Δ in the weight's matrix give a distance of Σ rowsᵢ columnsⱼ Δᵢⱼ². `columns` sums to 1."""

    rows: Tensor
    columns: Tensor
    window: Tensor
    """The inputs that `grams` cover."""
    grams: Tensor | None = None
    """ΓᵀΓ of the earlier and of the later half of the gradients. Without them the inputs count as independent."""
    reached: bool = True
    """If not, the batches never use the weight, and it is taken to be as sensitive as the median one."""

    @classmethod
    def even(cls, matrix: Tensor, distance: float, reached: bool = True) -> "Sensitivity":
        """The same for all entries, and such that an error as large as the weight itself gives this distance."""
        each = distance * matrix.shape[1] / max(float(matrix.square().sum()), 1e-30)
        columns = torch.full_like(matrix[0], 1 / matrix.shape[1])
        return cls(torch.full_like(matrix[:, 0], min(each, 1e30)), columns, _window(columns), None, reached)

    def distance(self, error: Tensor) -> float:
        return float(self.rows.to(error.device) @ error.square() @ self.columns.to(error.device))


class LayerMoments:
    """Sums over a weight's gradients, kept on `device`."""

    def __init__(self, layout: Layout, device: torch.device) -> None:
        self._layout = layout
        self._rows, self._columns = (
            torch.zeros(size, dtype=torch.float32, device=device) for size in (layout.channels, layout.inputs)
        )
        self._window = self._grams = self._rows.new_empty(0)

    @torch.no_grad()
    def add(self, gradient: Tensor, half: int) -> None:
        matrix, device = self._layout.to_matrix(gradient.to_dense()).float(), self._rows.device
        squares = matrix.square()
        columns = squares.sum(0)
        self._rows += squares.sum(1).to(device)
        self._columns += columns.to(device)
        if not len(self._window):
            self._window = _window(columns)
            self._grams = self._rows.new_zeros(2, len(self._window), len(self._window))
        part = matrix if len(self._window) == matrix.shape[1] else matrix[:, self._window]
        rows, factors = importance_sample(torch.linalg.vector_norm(part, dim=1).square(), _MOST_ROWS)
        part = part[rows] * factors.sqrt().unsqueeze(1)
        with torch.autocast(part.device.type, enabled=False):
            self._grams[half] += (part.T @ part).to(device)

    @property
    def is_usable(self) -> bool:
        return bool(0 < self._rows.sum() < torch.inf)

    def sensitivity(self, probes: int) -> Sensitivity:
        grams = self._grams if all(gram.any() for gram in self._grams) else None
        return Sensitivity(self._rows / (2 * probes), self._columns / self._columns.sum(), self._window, grams)


def importance_sample(importance: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """At most `count` indices, drawn evenly by importance, and factors under which they stand for all."""
    device, weights = importance.device, importance.cpu().double()
    if len(weights) <= count:
        return torch.arange(len(weights), device=device), torch.ones_like(importance)
    weights = weights if 0 < weights.sum() < torch.inf else torch.ones_like(weights)
    expected = weights * (count / weights.sum())
    marks = torch.arange(count, device="cpu", dtype=torch.float64) + 0.5
    rows, draws = torch.searchsorted(expected.cumsum(0), marks).unique(return_counts=True)
    return rows.to(device), (draws / expected[rows]).float().to(device)


def _window(importance: Tensor) -> Tensor:
    """All inputs of a narrow layer, else the runs that matter most. A few huge inputs can decide a layer's error."""
    inputs = torch.arange(len(importance), device=importance.device)
    if len(inputs) <= _RUN * _RUNS:
        return inputs
    runs = inputs[: len(inputs) - len(inputs) % _RUN].view(-1, _RUN)
    return runs[importance[runs].sum(1).topk(_RUNS).indices.sort().values].flatten()
