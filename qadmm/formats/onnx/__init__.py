"""Export to ONNX. The other files here import ONNX, so they load only when an export starts."""

from collections.abc import Mapping, Sequence
from typing import Any

from torch import nn

from qadmm.activations import ranges_of
from qadmm.distributed import refuse_sharded
from qadmm.errors import QadmmError, listed, require, warn_user
from qadmm.files import PathLike
from qadmm.model import check_finite, named_tensors
from qadmm.weights import QuantizedWeight, check_on_grid

__all__ = ["export_onnx"]


def export_onnx(
    model: nn.Module,
    weights: Mapping[str, QuantizedWeight],
    example: Any,
    path: PathLike,
    *,
    dynamic_axes: Mapping[int, str] | Sequence[Mapping[int, str]] | None = None,
    exact: bool = False,
) -> None:
    """Write the model in eval mode as standard ONNX, with the codes in `weights` as 2, 4 or 8-bit initializers.

    onnxruntime runs the linear layers on its low-bit kernels, which round activations to int8. After
    `activations="int8"` it runs convolutions, additions and pooling on integer kernels too, with BatchNorm folded in.
    If activations are quantized, a warning names the layers that still compute in float, and says why.

    Args:
        model: The quantized model, which is left as it is.
        weights: What `ADMMQuantizer.finalize` or `calibrate` returned.
        example: A tuple of the model's arguments, a mapping of keyword arguments, `qadmm.Inputs`, or one tensor.
        path: The file to write, atomically.
        dynamic_axes: The input axes whose size may vary, by default the batch. A list has one for each input tensor.
        exact: Have onnxruntime turn the weights into floats when it opens the file, and compute in float as the
            model does, with its rounding of activations.

    Raises:
        QadmmError: If the model no longer matches `weights`, fails on the example or fixes a dynamic axis, if neither
            of torch's exporters can express it, or if the `onnx` extra is not installed.

    Example:
        >>> import tempfile, onnx, torch, qadmm
        >>> model, inputs = torch.nn.Linear(64, 4), torch.randn(8, 64)
        >>> weights = qadmm.calibrate(model, [inputs], "int4", progress=False)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     qadmm.export_onnx(model, weights, (inputs,), f"{folder}/model.onnx")
        ...     graph = onnx.load(f"{folder}/model.onnx").graph
        >>> [tensor.name for tensor in graph.initializer if tensor.data_type == onnx.TensorProto.INT4]
        ['weight:codes']
    """
    for module in ("onnx", "onnxscript"):
        require(module, "onnx")
    from qadmm.formats.onnx import initializers, lowering, tracing, writing

    if not isinstance(model, nn.Module):
        raise QadmmError(f"Expected a torch.nn.Module as the model, not {type(model).__name__}.")
    tensors = named_tensors(model)
    if hollow := [name for name, tensor in tensors.items() if tensor.is_meta]:
        raise QadmmError(f"{listed(hollow)} is on the meta device and has no values to export.")
    refuse_sharded(model, "export_onnx")
    check_on_grid(tensors, weights)
    check_finite((name, tensor) for name, tensor in tensors.items() if isinstance(tensor, nn.Parameter))
    initializers.check_low_bit(weights)
    ranges = ranges_of(model, weights)
    traced = tracing.trace(model, list(weights), ranges, example, dynamic_axes)
    if unused := [name for name in weights if name not in traced.weights]:
        warn_user(f"The file leaves out {listed(unused)}, which the model does not use in eval mode.")
    in_float = lowering.lower(traced, weights, exact)
    writing.write(traced.model, path)
    if ranges and in_float:
        warn_user(_not_on_integer_kernels(in_float))


def _not_on_integer_kernels(reasons: Mapping[str, str]) -> str:
    lines = [
        f"  {listed(name for name in reasons if reasons[name] == reason)}: {reason}."
        for reason in dict.fromkeys(reasons.values())
    ]
    return "\n".join(["The file is right, but these layers will compute in float, not on integer kernels:", *lines])
