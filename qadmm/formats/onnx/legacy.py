"""torch's older exporter, which can express packed sequences and torchvision's detectors.

It records one run of the model, and takes whatever Python decided in that run for a constant. So a model whose code
reads its inputs' values is refused here, and the graph is compared with the model on inputs of other sizes.
"""

import os
import sys
import tempfile
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import onnxscript.optimizer
import onnxscript.version_converter
import torch
from onnxscript import ir
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from qadmm.errors import require
from qadmm.formats.onnx.signature import Call, Exported, fixed_axis
from qadmm.formats.onnxruntime import import_onnxruntime

_OPSET, _IR_VERSION = 20, 10  # the last opset that it writes, and the first IR version with 4-bit integers
_TOLERANCE = 1e-3  # of an output's error, relative to its norm
_READS = {Tensor.__bool__, Tensor.__int__, Tensor.__float__, Tensor.__index__, Tensor.item, Tensor.tolist, Tensor.numpy}
_SIZES = {"aten::size", "aten::numel", "aten::dim", "aten::zeros_like", "aten::ones_like", "aten::full_like"}


class _RefuseReads(TorchFunctionMode):
    """Raises when code outside torch turns something that depends on the inputs' values into a Python value."""

    def __init__(self, inputs: int) -> None:
        super().__init__()
        self._inputs = inputs

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func in _READS and torch.jit.is_tracing() and not _called_by_torch() and self._depends_on_inputs(args[0]):
            raise RuntimeError("the code reads a tensor's values in Python, so the graph would hold for one input only")
        return func(*args, **(kwargs or {}))

    def _depends_on_inputs(self, tensor: Tensor) -> bool:
        state = torch._C._get_tracing_state()
        inputs = {value.unique() for value in list(state.graph().inputs())[: self._inputs]}
        waiting, seen = [torch._C._get_value_trace(tensor)], set()  # type: ignore[attr-defined]
        while waiting:
            value = waiting.pop()
            if value.unique() not in seen and value.node().kind() not in _SIZES:
                waiting += value.node().inputs()
            seen.add(value.unique())
        return bool(seen & inputs)


def _called_by_torch() -> bool:
    """torch's own layers read values only to check them."""
    return sys._getframe(2).f_globals.get("__name__", "").startswith("torch.nn.")


class _WithSequences(nn.Module):
    """Also returns each packed sequence that an RNN gives. The exporter fails on one that nothing pads again."""

    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        self.module, self.training = module, False

    def forward(self, *tensors: Tensor) -> tuple[Tensor, ...]:
        sequences = []

        def keep(rnn: nn.Module, inputs: Any, outputs: Any) -> None:
            if isinstance(outputs[0], nn.utils.rnn.PackedSequence):
                sequences.append(nn.utils.rnn.pad_packed_sequence(outputs[0])[0])

        with ExitStack() as hooks:
            for rnn in (module for module in self.modules() if isinstance(module, nn.RNNBase)):
                hooks.enter_context(rnn.register_forward_hook(keep))
            outputs = self.module(*tensors)
        return *outputs, *sequences


def export(call: Call, opset: int) -> Exported:
    module = _WithSequences(call.module)
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of its deprecation, and of constants, which are checked here instead
        path = Path(folder, "float.onnx")
        with _RefuseReads(len(call.inputs)), _native_output_discarded():
            torch.onnx.export(
                module,
                tuple(call.inputs.values()),
                path,
                dynamo=False,
                opset_version=_OPSET,
                do_constant_folding=False,  # it would fold the weights into new float tensors
                input_names=list(call.inputs),
                output_names=call.output_names,
                dynamic_axes={name: dict(own) for name, own in zip(call.inputs, call.axes, strict=True)},
            )
        _compare(call, path)
        model = ir.external_data.load_to_model(ir.load(path))
    while len(model.graph.outputs) > len(call.output_names):
        model.graph.outputs.pop()
    for value in model.graph.outputs:
        value.shape = None if value.shape is None else ir.Shape([None] * len(value.shape))  # they are the example's
    onnxscript.version_converter.convert_version(model, opset)
    model.ir_version = max(model.ir_version, _IR_VERSION)
    state = module.state_dict()
    sources = {value: state[name] for name, value in model.graph.initializers.items() if name in state}
    return Exported(model, sources, _fold)


def _fold(model: ir.Model) -> None:
    """onnxscript's further rewrites give invalid graphs for the branches that this exporter writes."""
    onnxscript.optimizer.fold_constants(model)
    onnxscript.optimizer.remove_unused_nodes(model)


@contextmanager
def _native_output_discarded() -> Iterator[None]:
    """When it fails, the exporter prints the whole graph from C++, past `sys.stdout`."""
    with ExitStack() as stack:
        nowhere = stack.enter_context(Path(os.devnull).open("wb"))
        for descriptor in (1, 2):
            with suppress(OSError):  # a program may run without them
                kept = os.dup(descriptor)
                stack.callback(os.close, kept)
                stack.callback(os.dup2, kept, descriptor)
                os.dup2(nowhere.fileno(), descriptor)
        yield


def _compare(call: Call, path: Path) -> None:
    runtime = import_onnxruntime() or require("onnxruntime", "onnx")
    options = runtime.SessionOptions()
    options.log_severity_level, options.intra_op_num_threads = 4, torch.get_num_threads()
    session = runtime.InferenceSession(path, options, ["CPUExecutionProvider"])

    def agrees(tensors: Sequence[Tensor], expected: Sequence[Tensor]) -> bool:
        arrays = {name: tensor.numpy(force=True) for name, tensor in zip(call.inputs, tensors, strict=True)}
        outputs = session.run(call.output_names, {item.name: arrays[item.name] for item in session.get_inputs()})
        return len(outputs) == len(expected) and all(map(_close, outputs, expected))

    example = list(call.inputs.values())
    if not agrees(example, call.module(*example)):
        raise RuntimeError("its graph does not give the model's outputs for the example")
    for (axis, name, first), tensors in _resized(call):
        try:
            expected = call.module(*tensors)
        except Exception:  # the model itself does not take this size
            continue
        try:
            varies = agrees(tensors, expected)
        except Exception:  # onnxruntime's errors have no common class
            varies = False
        if not varies:
            raise fixed_axis(axis, name, first)


def _resized(call: Call) -> Iterator[tuple[tuple[int, str, str], list[Tensor]]]:
    """For each named axis, its first place, and the example with every entry along it doubled."""
    places = [
        (axis, name, first) for first, own in zip(call.inputs, call.axes, strict=True) for axis, name in own.items()
    ]
    for place in {place[1]: place for place in reversed(places)}.values():
        tensors = list(call.inputs.values())
        for index, own in enumerate(call.axes):
            for axis in (axis for axis, name in own.items() if name == place[1]):
                tensors[index] = tensors[index].repeat_interleave(2, axis)
        yield place, tensors


def _close(actual: np.ndarray, expected: Tensor) -> bool:
    wanted = expected.numpy(force=True).astype(np.float64)
    if actual.shape != wanted.shape:
        return False
    size = np.abs(wanted[np.isfinite(wanted)]).max(initial=0)
    return np.allclose(actual, wanted, rtol=0, atol=_TOLERANCE * size, equal_nan=True)
