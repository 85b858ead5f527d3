"""Measures how far a model's output is from the float model's, whatever form the output has."""

import copy
import dataclasses
from collections.abc import Callable, Iterator, Mapping
from typing import Any, Literal

import torch
from torch import Tensor

from qadmm.errors import QadmmError, unknown
from qadmm.model.inputs import Inputs

OutputKind = Literal["logits", "features"]
Path = tuple[Any, ...]

_NOT_RESULTS = ("loss", "past", "cache", "attentions", "hidden_states", "router", "aux", "mems")
_FEATURE_NAMES = ("embed", "hidden", "pool", "feature", "box", "sample")
_PIECE_ELEMENTS = 1 << 18
_WIDEST_LOGITS = 200.0  # between a row's ends; values that spread further are taken for features


class Reference:
    """The float model's output for one batch.

    The distance from it is the KL divergence for logits or probabilities over the last axis. For other values it is
    ‖Δ‖² / 2‖output‖², which for embeddings is about 1 - cosine. Each is a mean over the positions that are not padding,
    and the tensors of an output count alike. Where some are named logits only those count, and losses, caches and
    inner states never do.

    Args:
        output: A tensor, or any nesting of mappings, sequences and dataclasses.
        inputs: The batch, whose attention mask marks the padding.
        kind: What the tensors are. By default their names, shapes and values tell.
    """

    def __init__(self, output: Any, inputs: Inputs | None = None, kind: OutputKind | None = None) -> None:
        if kind not in (None, "logits", "features"):
            raise unknown("kind of output", kind, ("logits", "features"))
        given = () if inputs is None else (*inputs.args, *inputs.kwargs.values(), inputs.kwargs)
        mappings = [one for one in given if isinstance(one, Mapping) and "attention_mask" in one]
        masks = {} if inputs is None else mappings[0] if len(mappings) == 1 else inputs.kwargs
        is_decoded = isinstance(output, Mapping) and "encoder_last_hidden_state" in output
        mask = masks.get("decoder_attention_mask" if is_decoded or "decoder_input_ids" in masks else "attention_mask")
        self._parts = {path: _Part(path, tensor.detach(), mask, kind) for path, tensor in _results(output).items()}
        if not self._parts:
            raise QadmmError(
                f"The model's output, a {type(output).__name__}, holds no floating-point result to compare. "
                "Pass a model that returns logits or features, or wrap yours in a module that does."
            )

    @property
    def is_kl(self) -> bool:
        """Whether the distance is a KL divergence alone."""
        return all(part.is_distribution for part in self._parts.values())

    @property
    def kind(self) -> OutputKind | None:
        """What all the tensors are, or None if they differ."""
        kinds = {part.is_distribution for part in self._parts.values()}
        return None if len(kinds) > 1 else "logits" if kinds.pop() else "features"

    def keep_top(self, count: int) -> "Reference":
        """A smaller copy with each row's `count` likeliest classes, and the others as one. It cannot `probe`."""
        return self._with(lambda part: part.keep_top(count))

    def to(self, device: torch.device | str) -> "Reference":
        return self._with(lambda part: part.to(device))

    def distance(self, output: Any) -> Tensor:
        """A float32 scalar that can be differentiated. A tensor that is missing or has another shape counts as 1."""
        tensors = dict(_tensors(output))
        return torch.stack([part.distance(tensors.get(path)) for path, part in self._parts.items()]).mean()

    def probe(self, output: Any, generator: torch.Generator) -> Tensor:
        """A random linear function of the float model's output, for a backward pass that needs no labels.

        With g its gradient at anything that the output depends on, a small change Δ of that thing gives a distance of
        E[(g·Δ)²] / 2. `generator` is one for the CPU, on any device.
        """
        tensors = dict(_tensors(output))
        total = torch.stack([part.probe(tensors[path], generator) for path, part in self._parts.items()]).sum()
        return total / len(self._parts) ** 0.5

    def _with(self, change: Callable[["_Part"], "_Part"]) -> "Reference":
        other = copy.copy(self)
        other._parts = {path: change(part) for path, part in self._parts.items()}
        return other


class _Part:
    """One tensor of an output, as [positions, values]."""

    def __init__(self, path: Path, tensor: Tensor, mask: Any, kind: OutputKind | None) -> None:
        self._shape = tensor.shape
        fits = isinstance(mask, Tensor) and mask.dim() == 2 and tensor.dim() == 3 and mask.shape == tensor.shape[:2]
        self._kept = mask.to(tensor.device, torch.bool) if fits and mask.any() and not mask.all() else None
        rows = self._rows(tensor)
        if not rows.amax() < torch.inf:  # the maximum is NaN if any value is
            raise QadmmError("Non-finite values (NaN or infinity) in the float model's output. Check the batches.")
        self.is_distribution = kind == "logits" if kind else _is_distribution(path, tensor, rows)
        self._is_probability = self.is_distribution and _sums_to_one(rows)
        self._values = self._logits(rows).log_softmax(1) if self.is_distribution else rows.clone()
        self._top: Tensor | None = None

    def keep_top(self, count: int) -> "_Part":
        other = copy.copy(self)
        if self.is_distribution and count < self._values.shape[1] - 1:
            other._top = self._values.topk(count, 1, sorted=False).indices
            other._values = other._merged(self._values)
        return other

    def to(self, device: torch.device | str) -> "_Part":
        other = copy.copy(self)
        vars(other).update({name: x.to(device) for name, x in vars(self).items() if isinstance(x, Tensor)})
        return other

    def distance(self, tensor: Tensor | None) -> Tensor:
        if tensor is None or tensor.shape != self._shape:
            return self._values.new_ones(())
        rows, values = self._rows(tensor.to(self._values.device)), self._values
        if not self.is_distribution:
            return (rows - values).square().sum() / (2 * self._energy())
        logits = self._merged(self._logits(rows))
        return torch.stack([_divergence(*pair) for pair in _pieces(values, logits)]).sum() / len(rows)

    def probe(self, tensor: Tensor, generator: torch.Generator) -> Tensor:
        rows, values = self._rows(tensor), self._values
        signs = torch.empty(rows.shape, dtype=torch.int8, device="cpu").random_(2, generator=generator)
        signs = signs.to(rows.device).mul_(2).sub_(1)
        if not self.is_distribution:
            return (rows * signs).sum() / self._energy().sqrt()
        # This has the covariance diag(p) - ppᵀ of a sampled label's gradient, and much lighter tails.
        direction = torch.empty_like(values)
        for logs, own_signs, roots in _pieces(values, signs, direction):
            probabilities = torch.div(logs, 2, out=roots).exp_().square()
            roots.mul_(own_signs).addcmul_(probabilities, roots.sum(1, keepdim=True), value=-1)
        logits = self._logits(rows)
        logits = logits.nan_to_num(neginf=0) if logits.detach().amin().isneginf() else logits
        return torch.dot(logits.flatten(), direction.flatten()) / len(rows) ** 0.5

    def _rows(self, tensor: Tensor) -> Tensor:
        tensor = tensor if self._kept is None else tensor[self._kept]
        return tensor.float().reshape(-1, tensor.shape[-1] if tensor.dim() > 1 else 1)

    def _logits(self, rows: Tensor) -> Tensor:
        return rows.clamp_min(1e-30).log() if self._is_probability else rows

    def _merged(self, logits: Tensor) -> Tensor:
        """The logits of the classes that are kept, and one for all others together."""
        if self._top is None:
            return logits
        lowest = torch.finfo(logits.dtype).min  # a row of -inf would have no gradient
        others = logits.scatter(1, self._top, lowest).logsumexp(1, keepdim=True)
        return torch.cat([logits.gather(1, self._top), others], 1)

    def _energy(self) -> Tensor:
        return self._values.square().sum().clamp_min(1e-30)


def _pieces(*matrices: Tensor) -> Iterator[tuple[Tensor, ...]]:
    """The same rows of each. On a CPU, fresh memory for all logits of a language model costs more than the sums."""
    first = matrices[0]
    step = max(1, _PIECE_ELEMENTS // first.shape[1]) if first.is_cpu else len(first)
    return zip(*(matrix.split(step) for matrix in matrices), strict=True)


def _divergence(log_probabilities: Tensor, logits: Tensor) -> Tensor:
    """KL, summed over the rows."""
    excess = (log_probabilities - logits.log_softmax(1)).masked_fill(log_probabilities.isneginf(), 0)
    return (log_probabilities.exp() * excess).sum()


def _tensors(output: Any, path: Path = ()) -> Iterator[tuple[Path, Tensor]]:
    """The floating-point tensors in an output, each with the keys that lead to it."""
    items: Any = ()
    if isinstance(output, Tensor):
        if output.is_floating_point() and output.numel():
            yield path, output
    elif isinstance(output, Mapping):
        items = output.items()
    elif isinstance(output, tuple | list):
        items = zip(getattr(output, "_fields", range(len(output))), output, strict=True)
    elif dataclasses.is_dataclass(output):
        items = ((field.name, getattr(output, field.name)) for field in dataclasses.fields(output))
    for key, item in items:
        yield from _tensors(item, (*path, key))


def _results(output: Any) -> dict[Path, Tensor]:
    everything = dict(_tensors(output))
    results = {path: x for path, x in everything.items() if x.dim() and not _names(path, *_NOT_RESULTS)}
    for name in ("logits", "sentence_embedding"):
        if named := {path: x for path, x in results.items() if _names(path, name)}:
            return named | {path: x for path, x in results.items() if _names(path, "box")}
    return results or everything


def _names(path: Path, *words: str) -> bool:
    return any(word in key for key in path if isinstance(key, str) for word in words)


def _is_distribution(path: Path, tensor: Tensor, rows: Tensor) -> bool:
    if tensor.dim() not in (2, 3) or rows.shape[1] < 2:
        return False
    if _names(path, "logits") or _sums_to_one(rows) or rows.isneginf().any():
        return True
    is_normalized = (rows.norm(dim=1) - 1).abs().max() < 0.01
    is_wide = (rows.amax(1) - rows.amin(1)).max() > _WIDEST_LOGITS
    return not (_names(path, *_FEATURE_NAMES) or is_normalized or is_wide or rows.min() >= 0)


def _sums_to_one(rows: Tensor) -> bool:
    return bool(rows.min() >= 0 and (rows.sum(1) - 1).abs().max() < 0.01)
