"""Runs torch's exporter, and its older one for the models that only that one can express."""

import contextlib
import importlib
import io
import logging
import traceback
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import onnxscript.optimizer
import torch
from onnxscript import ir
from torch import Tensor

from qadmm.errors import QadmmError
from qadmm.formats.onnx import legacy
from qadmm.formats.onnx.attention import attention
from qadmm.formats.onnx.signature import Axes, Call, Exported, fixed_axis

OPSET = 21  # the first with 4-bit integers and blocked DequantizeLinear

_LONGEST_CAUSE = 200  # characters. torch's messages may hold the whole graph
_LIBRARIES = (Path(torch.__file__).parent, Path(__file__).parents[2], Path(contextlib.__file__))


def export(call: Call) -> Exported:
    """Raises a QadmmError, which says what to try, if neither exporter can express the call."""
    try:
        with _quiet(), _with_rnn_loops(), _leaving_no_modes():
            program = _export_program(call)
    except torch.onnx.OnnxExporterError as error:
        try:
            with _quiet():
                return legacy.export(call, OPSET)
        except QadmmError:
            raise
        except Exception as second:
            raise _failure(error, second) from None
    _restore_input_names(program.model.graph, call)
    program.rename_axes(_axis_names(program, call.axes))
    raw = {value: getattr(value.const_value, "raw", None) for value in program.model.graph.initializers.values()}
    sources = {value: tensor for value, tensor in raw.items() if isinstance(tensor, Tensor)}
    return Exported(program.model, sources, onnxscript.optimizer.optimize)


def cause(error: BaseException) -> str:
    """The first line of the innermost error, and the line of the user's code that led to it."""
    place = ""
    while True:
        for frame in traceback.extract_tb(error.__traceback__):
            if Path(frame.filename).is_file() and not any(map(Path(frame.filename).is_relative_to, _LIBRARIES)):
                place = f" (in {frame.name}, {Path(frame.filename).name}:{frame.lineno})"
        if error.__cause__ is None:
            break
        error = error.__cause__
    line = str(error).strip().partition("\n")[0] or type(error).__name__
    return (line if len(line) <= _LONGEST_CAUSE else f"{line[:_LONGEST_CAUSE]}...").rstrip(".") + place


def _failure(first: Exception, second: Exception) -> QadmmError:
    return QadmmError(
        f"torch cannot express this model in ONNX. Its exporter says: {cause(first)}. Its older exporter says: "
        f"{cause(second)}. Try dynamic_axes={{}}, replace a branch on a tensor's values by torch.where or torch.cond, "
        "or export only the part of the model that holds the weights. To run the model low-bit without ONNX, use "
        "qadmm.load(model, path, packed=True)."
    )


def _export_program(call: Call) -> torch.onnx.ONNXProgram:
    program = torch.onnx.export(
        call.module,
        tuple(call.inputs.values()),
        dynamo=True,
        optimize=False,
        verbose=False,
        opset_version=OPSET,
        input_names=list(call.inputs),
        output_names=call.output_names,
        custom_translation_table={torch.ops.aten.scaled_dot_product_attention.default: attention},
        dynamic_shapes=(tuple(dict.fromkeys(own, torch.export.Dim.AUTO) for own in call.axes),),
    )
    assert program is not None
    return program


def _restore_input_names(graph: ir.Graph, call: Call) -> None:
    """An input that the model returns is one value with that output, and torch gives it the output's name."""
    for position, (output, name) in enumerate(zip(list(graph.outputs), call.output_names, strict=True)):
        if output.is_graph_input():
            graph.append(copy := ir.node("Identity", [output]))
            graph.outputs[position] = result = copy.outputs[0]
            result.name, result.type, result.shape = name, output.type, output.shape
    for value, name in zip(graph.inputs, call.inputs, strict=True):
        value.name = name


def _axis_names(program: torch.onnx.ONNXProgram, axes: list[Axes]) -> dict[Any, str]:
    """The user's name for each of the tracer's symbols. An axis that can have only one size is refused."""
    ranges = program.exported_program.range_constraints if program.exported_program else {}
    fixed = {str(symbol) for symbol, sizes in ranges.items() if sizes.lower == sizes.upper}
    names = {}
    for value, own in zip(program.model.graph.inputs, axes, strict=True):
        assert value.shape is not None
        for axis, name in own.items():
            symbol = str(value.shape[axis])
            if value.shape.is_static(axis) or symbol in fixed:
                raise fixed_axis(axis, name, str(value.name))
            names[symbol] = name
    return names


@contextlib.contextmanager
def _quiet() -> Iterator[None]:
    """An exporter that fails prints and logs the graph that it has so far."""
    level = logging.root.manager.disable
    try:
        logging.disable(logging.ERROR)
        with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
            yield
    finally:
        logging.disable(level)


@contextlib.contextmanager
def _leaving_no_modes() -> Iterator[None]:
    """If tracing fails while the model has a function mode open, torch closes that one in place of its own."""
    depth = torch._C._len_torch_function_stack()
    try:
        yield
    finally:
        while torch._C._len_torch_function_stack() > depth:
            torch._C._pop_torch_function_stack()


@contextlib.contextmanager
def _with_rnn_loops() -> Iterator[None]:
    """torch keeps an RNN's length symbolic in the first of its two passes only, and then bakes in the example's."""
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(ImportError, AttributeError):
            patches = importlib.import_module("torch.export._patches")
            stack.enter_context(patches.register_lstm_while_loop_decomposition())
            stack.enter_context(patches.register_gru_while_loop_decomposition())
        yield
