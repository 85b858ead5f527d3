"""Checks a model and its weights, turns calls of it into ONNX graphs, and says what those lack."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from onnxscript import ir
from torch import nn

from qadmm.activations import ranges_of
from qadmm.distributed import refuse_sharded
from qadmm.errors import QadmmError, listed, warn_user
from qadmm.formats.onnx.initializers import check_low_bit
from qadmm.formats.onnx.lowering import Kernels, Shortfalls, lower
from qadmm.formats.onnx.settings import is_language_model
from qadmm.formats.onnx.signature import Axes, Run
from qadmm.formats.onnx.submodules import weights_within
from qadmm.formats.onnx.tracing import trace
from qadmm.model import check_finite, named_tensors
from qadmm.weights import QuantizedWeight, check_on_grid


class Export:
    """The graphs of one model: one for most, and two for an encoder-decoder."""

    def __init__(
        self, model: nn.Module, weights: Mapping[str, QuantizedWeight], *, exact: bool, portable: bool
    ) -> None:
        if not isinstance(model, nn.Module):
            raise QadmmError(f"Expected a torch.nn.Module as the model, not {type(model).__name__}.")
        tensors = named_tensors(model)
        if hollow := [name for name, tensor in tensors.items() if tensor.is_meta]:
            raise QadmmError(f"{listed(hollow)} is on the meta device and has no values to export.")
        refuse_sharded(model, "export_onnx")
        weights = weights_within(tensors, weights)
        check_on_grid(tensors, weights)
        check_finite((name, tensor) for name, tensor in tensors.items() if isinstance(tensor, nn.Parameter))
        check_low_bit(weights)
        self._model, self._weights, self._ranges = model, weights, ranges_of(model, weights)
        self._exact, self._portable = exact, portable
        self._used: set[str] = set()
        self._shortfalls, self.drops_cache = Shortfalls(), False

    def graph(self, example: Any, axes: Axes | Sequence[Axes] | None, run: Run | None = None) -> ir.Model:
        traced = trace(self._model, list(self._weights), self._ranges, example, axes, run)
        self._used.update(traced.weights)
        self.drops_cache |= traced.drops_cache
        kernels = Kernels(self._exact, self._portable, is_language_model(self._model))
        lower(traced, self._weights, kernels, self._shortfalls)
        return traced.model

    def warn(self, dispensable: Iterable[str] = ()) -> None:
        """Of what the graphs so far leave out, but for the weights that are `dispensable`, or run more slowly."""
        if unused := [name for name in self._weights if name not in {*self._used, *dispensable}]:
            warn_user(f"The file leaves out {listed(unused)}, which the model does not use in eval mode.")
        if self.drops_cache:
            warn_user(
                "The file has no key-value cache, so each new token takes a pass over all before it. "
                "export_onnx_folder writes one with the cache. Pass use_cache=False in the example if you need none."
            )
        if in_float := {name: why for name, why in self._shortfalls.in_float.items() if self._should_be_integer(name)}:
            warn_user(_not_on_integer_kernels(in_float))
        if coarse := sorted(self._shortfalls.with_coarse_inputs):
            warn_user(
                f"The inputs of {listed(coarse, 3)} are rounded to 7 bits, since with weights beyond ±64 processors "
                'without VNNI would saturate. The grid "int7", which onnx_settings chooses, keeps 8 and loses less.'
            )
        if self._portable and not self._exact and (mirrored := self._with_negative_scales()):
            warn_user(
                f'{listed(mirrored, 3)} has negative scales, which TensorRT refuses. A grid like "int4-pos" has none.'
            )

    def _should_be_integer(self, name: str) -> bool:
        """A layer in float breaks a chain of static ranges. Among dynamic ones, it matters only if it has one."""
        is_static = any(not limits.grid.is_dynamic for limits in self._ranges.values())
        return is_static or name.rpartition(".")[0] in self._ranges

    def _with_negative_scales(self) -> list[str]:
        return [name for name, weight in self._weights.items() if name in self._used and (weight.scales < 0).any()]


def _not_on_integer_kernels(reasons: Mapping[str, str]) -> str:
    lines = [
        f"  {listed(name for name in reasons if reasons[name] == reason)}: {reason}."
        for reason in dict.fromkeys(reasons.values())
    ]
    return "\n".join(["The file is right, but these layers will compute in float, not on integer kernels:", *lines])
