"""An onnxruntime session that multiplies with one weight."""

import importlib.util
import os
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qadmm.formats.onnxruntime import import_onnxruntime
from qadmm.runtime.storage import pack_neighbours, round_up

_WEIGHTS_A_THREAD = 1 << 21  # a session's threads take memory, and waking one costs as much as this many weights
_PRODUCTS_A_THREAD = 1 << 25  # multiplications that pay for handing some rows of inputs to another Python thread
_READ = 256  # inputs whose codes are read back at a time


class Session:
    """Multiplies with [channels, blocks, bytes] codes, of which onnxruntime keeps the only copy, in its own layout."""

    def __init__(self, data: Tensor, scales: Tensor, zeros: Tensor | None, bits: int, inputs: int) -> None:
        runtime = libraries()[0]
        self.scales = scales.numpy().copy()  # onnxruntime borrows this array, so it must not be memory that torch moves
        self._borrowed = runtime.OrtValue.ortvalue_from_numpy(self.scales)
        options = runtime.SessionOptions()
        options.add_initializer("scales", self._borrowed)
        self._weights = len(data) * inputs
        self._threads = max(1, min(torch.get_num_threads(), self._weights // _WEIGHTS_A_THREAD))
        options.intra_op_num_threads = self._threads
        options.add_session_config_entry("session.intra_op.allow_spinning", "0")  # torch needs the cores in between
        options.enable_cpu_mem_arena = options.enable_mem_pattern = False  # they would keep each layer's outputs
        options.graph_optimization_level = runtime.GraphOptimizationLevel.ORT_DISABLE_ALL
        options.log_severity_level = 4
        tensors = {"codes": data, "scales": scales} | ({} if zeros is None else {"zeros": pack_neighbours(zeros, bits)})
        model = _model(tensors, bits, inputs)
        session = runtime.InferenceSession(model, options, ["CPUExecutionProvider"], enable_fallback=False)
        # Its Python wrapper keeps a second copy of the codes, and its checks take as long as a small product.
        self._run = getattr(session, "_sess", session).run
        # Beside the codes it holds a copy of each block's scale and a product with it. At 2 bits it pads to 4 blocks.
        blocks = round_up(data.shape[1], 4 if bits == 2 else 1)
        self.nbytes, self.inputs = len(data) * blocks * (data.shape[2] + 8), inputs
        self.nbytes += 0 if zeros is None else tensors["zeros"].nbytes

    def __call__(self, inputs: np.ndarray) -> np.ndarray:
        """The product with [rows, inputs]. Many rows are shared out, since most sessions have only one thread."""
        if len(inputs) * self._weights < 2 * _PRODUCTS_A_THREAD:
            return self._run(["product"], {"inputs": inputs}, None)[0]
        worthwhile = min(len(inputs), len(inputs) * self._weights // _PRODUCTS_A_THREAD)
        first, *others = np.array_split(inputs, max(1, min(worthwhile, torch.get_num_threads() // self._threads)))
        futures = [_helpers(os.getpid()).submit(self._run, ["product"], {"inputs": rows}, None) for rows in others]
        product = self._run(["product"], {"inputs": first}, None)[0]
        return np.concatenate([product, *(future.result()[0] for future in futures)]) if futures else product

    def levels(self, block: int) -> Tensor:
        """Read digit - zero back as [channels, inputs], through the identity. Under a scale of 0 it comes out as 0."""
        scales, pieces = torch.from_numpy(self.scales).T, []
        for start in range(0, self.inputs, _READ):
            count = min(_READ, self.inputs - start)
            own = scales[torch.arange(start, start + count, device="cpu") // block]
            values = torch.from_numpy(self(np.eye(count, self.inputs, start, dtype=np.float32)))
            pieces.append(values.div_(own.masked_fill_(own == 0, 1)).round_().to(torch.int16))
        return torch.cat(pieces).T


@cache
def _helpers(process: int) -> ThreadPoolExecutor:
    """Threads that all sessions share. A forked process needs its own."""
    return ThreadPoolExecutor(os.cpu_count(), "qadmm")


def _model(tensors: dict[str, Tensor], bits: int, inputs: int) -> bytes:
    onnx, (channels, _, size) = libraries()[1], tensors["codes"].shape
    sizes = {"K": inputs, "N": channels, "bits": bits, "block_size": size * 8 // bits}
    node = onnx.helper.make_node(
        "MatMulNBits", ["inputs", *tensors], ["product"], domain="com.microsoft", accuracy_level=4, **sizes
    )
    ends = [[onnx.helper.make_tensor_value_info(name, onnx.TensorProto.FLOAT, None)] for name in ("inputs", "product")]
    constants = [onnx.numpy_helper.from_array(tensor.numpy(), name) for name, tensor in tensors.items()]
    opsets = [onnx.helper.make_opsetid("", 21), onnx.helper.make_opsetid("com.microsoft", 1)]
    graph = onnx.helper.make_graph([node], "product", *ends, constants)
    return onnx.helper.make_model(graph, opset_imports=opsets, ir_version=10).SerializeToString()


@cache
def libraries() -> tuple[Any, ...]:
    """onnxruntime and onnx, or nothing if one is missing."""
    if importlib.util.find_spec("onnx") is None or (runtime := import_onnxruntime()) is None:
        return ()
    return runtime, importlib.import_module("onnx")
