"""QuantizeLinear and DequantizeLinear, between which an activation is held as uint8."""

from dataclasses import dataclass

import numpy as np
from onnxscript import ir

from qadmm.formats.onnx.builder import Builder
from qadmm.formats.onnx.editing import constant, operand

FLOAT, INT8, UINT8 = ir.DataType.FLOAT, ir.DataType.INT8, ir.DataType.UINT8


@dataclass(frozen=True)
class Pair:
    """value = scale * (code - zero), for the codes 0 to 255."""

    scale: float
    zero: int

    @classmethod
    def of(cls, node: ir.Node | None, kind: str) -> "Pair | None":
        """The scale and zero point of a node, if it is of this kind and has one of each for uint8 codes."""
        if node is None or node.op_type != kind:
            return None
        scale, zero = constant(node.inputs[1]), constant(operand(node, 2))
        if scale is None or zero is None or zero.dtype != np.uint8 or zero.ndim:
            return None
        return cls(float(scale), int(zero))

    def quantize(self, build: Builder, values: ir.Value | None) -> ir.Value:
        return self._convert(build, "QuantizeLinear", values, UINT8)

    def dequantize(self, build: Builder, codes: ir.Value | None) -> ir.Value:
        return self._convert(build, "DequantizeLinear", codes, FLOAT)

    def dequantize_plainly(self, build: Builder, codes: ir.Value | None) -> ir.Value:
        """The same values as `dequantize`, from operators in which no engine sees a quantized tensor."""
        levels = build.op("Cast", codes, to=FLOAT)
        if self.zero:
            levels = build.op("Sub", levels, build.constant(float(self.zero), FLOAT))
        return build.op("Mul", levels, build.constant(self.scale, FLOAT))

    def code(self, value: float) -> int:
        """What QuantizeLinear makes of a number."""
        with np.errstate(over="ignore"):
            return int(np.clip(np.rint(np.float32(value) / np.float32(self.scale)) + self.zero, 0, 255))

    def _convert(self, build: Builder, kind: str, source: ir.Value | None, dtype: ir.DataType) -> ir.Value:
        assert source is not None
        result = build.op(kind, source, build.constant(self.scale, FLOAT), build.constant(self.zero, UINT8))
        result.type, result.shape = ir.TensorType(dtype), source.shape
        return result
