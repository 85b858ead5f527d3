"""onnxruntime's MatMulNBits as a kernel for torch. It is fast on any CPU, and rounds its inputs to int8 in blocks."""

import importlib.util
import math
import secrets
import weakref
from dataclasses import dataclass
from functools import cache
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from qadmm.errors import QadmmError
from qadmm.formats.affine import affine_scales, centre, intercepts, onnxruntime_block
from qadmm.formats.onnxruntime import import_onnxruntime
from qadmm.grids import Scales
from qadmm.runtime.kernels.base import Kernel, Request, Use, columns, group_sums
from qadmm.runtime.storage import Parts, Rows, pack_neighbours, pick, round_up, to_digits
from qadmm.weights import QuantizedWeight

_SMALLEST_WEIGHT = 1 << 17  # a session takes 20 kB, which for fewer weights would be a third of their size
_WEIGHTS_A_THREAD = 1 << 21  # each session has threads of its own, and waking one costs as much as this many weights
_WIDEST_SLAB = 2048  # inputs in a session. Reading its codes back takes a product with as many rows
_READ = 256  # of these rows at a time
_SMALLEST_SCALE = 2.0**-100  # below this a product could underflow, and the codes could not be read back


class _Session:
    """Multiplies with [channels, blocks, bytes] codes, of which onnxruntime keeps the only copy, in its own layout."""

    def __init__(self, data: Tensor, scales: Tensor, zeros: Tensor | None, bits: int, inputs: int) -> None:
        runtime = libraries()[0]
        self.scales = scales.numpy().copy()  # onnxruntime borrows this array, so it must not be memory that torch moves
        self._borrowed = runtime.OrtValue.ortvalue_from_numpy(self.scales)
        options = runtime.SessionOptions()
        options.add_initializer("scales", self._borrowed)
        options.intra_op_num_threads = max(1, min(torch.get_num_threads(), len(data) * inputs // _WEIGHTS_A_THREAD))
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
        return self._run(["product"], {"inputs": inputs}, None)[0]

    def levels(self, block: int) -> Tensor:
        """Read digit - zero back as [channels, inputs], through the identity. Under a scale of 0 it comes out as 0."""
        scales, pieces = torch.from_numpy(self.scales).T, []
        for start in range(0, self.inputs, _READ):
            count = min(_READ, self.inputs - start)
            own = scales[torch.arange(start, start + count, device="cpu") // block]
            values = torch.from_numpy(self(np.eye(count, self.inputs, start, dtype=np.float32)))
            pieces.append(values.div_(own.masked_fill_(own == 0, 1)).round_().to(torch.int16))
        return torch.cat(pieces).T


class _Slabs(list[_Session]):
    """The sessions of one weight, each for some of its inputs."""


_SLABS: weakref.WeakValueDictionary[int, _Slabs] = weakref.WeakValueDictionary()


@dataclass(frozen=True)
class NBitsKernel(Kernel):
    """It holds code - `shift`, with a scale for each `block` of inputs.

    The part "codes" is a handle: a number in `_SLABS`, in a tensor that keeps those sessions alive.
    """

    name: ClassVar[str] = "onnxruntime"
    uses: ClassVar[tuple[Use, ...]] = ("whole",)

    shift: int
    block: int

    @classmethod
    def offers(cls, request: Request) -> list["NBitsKernel"]:
        """Codes of 2 bits are also offered in 4, for which more CPUs have a fast kernel."""
        layout, asked = request.scheme.layout, request.policy.kernel == cls.name
        if layout.channels * layout.inputs < _SMALLEST_WEIGHT and not asked:
            return []
        shifts = {bits: centre(request.low, request.high, bits) for bits in (2, 4, 8)}
        widths = (2,) if request.policy.lean and not asked else (2, 4) if shifts[4] is not None else (8,)
        found = [
            cls(request.scheme, request.dtype, bits, shift, block)
            for bits in widths
            if (shift := shifts[bits]) is not None and (block := onnxruntime_block(layout, bits))
        ]
        return found if found and libraries() else []

    @property
    def handicap(self) -> float:
        """It rounds, and beyond 2 bits it takes more memory than the others."""
        return 1.1 if self.bits == 2 else 1.25

    def takes(self, weight: QuantizedWeight) -> bool:
        sizes = affine_scales(weight).scale.abs()
        return bool(((sizes == 0) | ((sizes > _SMALLEST_SCALE) & (sizes < 1 / _SMALLEST_SCALE))).all())

    def _pack_codes(self, weight: QuantizedWeight) -> Parts:
        scales, blocks = affine_scales(weight, self.shift), -(-self.inputs // self.block)
        first, zeros = self.shift - 2 ** (self.bits - 1), None
        if weight.zero_points is not None:  # onnxruntime takes integer zero points itself
            scales, zeros = Scales(scales.scale), self._by_block(to_digits(weight.zero_points, first))
        digits = to_digits(weight.layout.to_matrix(weight.codes), first)
        digits = functional.pad(digits, (0, -self.inputs % self.block, 0, self._added_channels))
        data, factors = pack_neighbours(digits, self.bits).unflatten(1, (blocks, -1)), self._by_block(scales.scale)
        slabs, step = _Slabs(), round_up(-(-blocks // -(-self.inputs // _WIDEST_SLAB)), 4)
        for start in range(0, blocks, step):
            some, inputs = slice(start, start + step), min(step * self.block, self.inputs - start * self.block)
            own_zeros = None if zeros is None else zeros[:, some]
            slabs.append(_Session(data[:, some], factors[:, some], own_zeros, self.bits, inputs))
        parts = {"codes": _handle(slabs)}
        if len(slabs) == 1 and torch.equal(factors, weight.scales):
            parts["scales"] = torch.from_numpy(slabs[0].scales)
        if (offsets := intercepts(scales)) is not None:
            parts["intercepts"] = offsets.T.contiguous()
        return parts

    @property
    def _added_channels(self) -> int:
        """onnxruntime 1.32 computes wrong products with 2-bit weights unless the channels divide by 4."""
        return -self.channels % 4 if self.bits == 2 else 0

    def _by_block(self, by_group: Tensor) -> Tensor:
        repeated = by_group.expand(self.channels, -1).repeat_interleave(-(-self.group // self.block), 1)
        return functional.pad(repeated[:, : -(-self.inputs // self.block)], (0, 0, 0, self._added_channels))

    def nbytes(self, parts: Parts) -> int:
        if parts["codes"].is_meta:
            return super().nbytes(parts)
        slabs, shared = _slabs(parts), parts["scales"].data_ptr()
        held = sum(slab.nbytes + slab.scales.nbytes * (slab.scales.ctypes.data != shared) for slab in slabs)
        return super().nbytes(parts) + held

    def codes(self, parts: Parts, rows: Rows) -> Tensor:
        grid = self.scheme.grid
        levels = torch.cat([slab.levels(self.block) for slab in _slabs(parts)], 1)[: self.channels]
        zero = self.scheme.layout.expand(self.scales(parts, None)).zero
        codes = pick(levels + (self.shift if zero is None else zero), rows).contiguous().to(grid.code_dtype)
        if grid.code_stride == 2:  # a binary grid has no code 0
            codes.masked_fill_(codes == 0, 1)
        return codes

    def multiply(self, parts: Parts, inputs: Tensor, channels: range, bias: Tensor | None) -> Tensor:
        array, slabs = inputs.float().numpy(force=True), _slabs(parts)
        if len(slabs) == 1:
            result = slabs[0](array)
        else:
            width = slabs[0].inputs
            result = slabs[0](array[:, :width])
            for index in range(1, len(slabs)):
                result += slabs[index](array[:, index * width : (index + 1) * width])
        if not math.isfinite(array.item(array.argmax())):  # argmax finds a NaN, which rounding to int8 would hide
            result[~np.isfinite(array).all(1)] = np.nan
        product = torch.from_numpy(result)
        if "intercepts" in parts:
            columns(product, 0, self.channels).add_(group_sums(inputs, self.group) @ parts["intercepts"])
        product = columns(product, channels.start, len(channels))
        return product if bias is None else product.add_(bias)


def _handle(slabs: _Slabs) -> Tensor:
    key = secrets.randbits(63)
    handle: Any = torch.tensor([key], device="cpu")
    handle.slabs = _SLABS[key] = slabs
    return handle


def _slabs(parts: Parts) -> _Slabs:
    handle = parts["codes"]
    slabs = getattr(handle, "slabs", None) or _SLABS.get(int(handle))
    if slabs is None:
        raise QadmmError(
            "This weight's codes were in an onnxruntime session that no longer exists, as in a program that another "
            "process exported. For that, load the model with kernel='torch'."
        )
    return slabs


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
