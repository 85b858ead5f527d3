"""A quantized weight as low-bit initializers, and the nodes that compute with them."""

from collections.abc import Mapping
from dataclasses import dataclass

from onnxscript import ir
from torch import Tensor
from torch.nn import functional

from qadmm.errors import QadmmError, listed
from qadmm.formats.affine import ONNXRUNTIME_BLOCKS, affine_scales, centre, onnxruntime_block
from qadmm.formats.onnx.builder import Builder
from qadmm.formats.onnx.packing import PackedMatrix
from qadmm.formats.onnx.pairs import FLOAT, INT8
from qadmm.weights import QuantizedWeight

_LARGE_TABLE = 2**20  # entries. Below that, unpacking costs more time than it saves space
_SMALLEST_SCALE = 1e-30  # stands in for 0, which TensorRT refuses


def code_bits(weight: QuantizedWeight) -> int | None:
    """The width of the narrowest ONNX integer that holds the codes."""
    low, high = weight.scheme.code_range(weight.codes)
    return next((bits for bits in ONNXRUNTIME_BLOCKS if high - low < 2**bits), None)


def check_low_bit(weights: Mapping[str, QuantizedWeight]) -> None:
    if wide := [f"{name} ({weight.grid.name})" for name, weight in weights.items() if code_bits(weight) is None]:
        raise QadmmError(
            f"ONNX cannot hold {listed(wide)} in low bits: the codes span more than 256 values. "
            "Use a coarser grid, or leave the name out of `weights` to export it as float."
        )


def kernel_block(weight: QuantizedWeight, bits: int) -> int | None:
    """The block size under which onnxruntime multiplies with this weight on a low-bit kernel, if there is one."""
    return None if weight.grid.affine is None else onnxruntime_block(weight.layout, bits)


@dataclass(frozen=True)
class Form:
    """How a file holds a weight's codes: as [channels, inputs] or the transpose, in an integer type or in bytes."""

    bits: int
    is_transposed: bool = False
    is_packed: bool = False
    block: int | None = None
    """Of the DequantizeLinear that reads them."""

    @classmethod
    def plain(cls, weight: QuantizedWeight, is_transposed: bool = False) -> "Form":
        """For codes that no DequantizeLinear reads. Few engines know INT2, so 2 bits are packed."""
        bits = code_bits(weight) or 8
        return cls(bits, is_packed=True) if bits == 2 else cls(bits, is_transposed)

    @classmethod
    def table(cls, weight: QuantizedWeight) -> "Form":
        """For codes that are only looked up. A large table keeps its true width, and only the rows are unpacked."""
        low, high = weight.scheme.code_range(weight.codes)
        bits = max((high - low).bit_length(), 2)
        return (
            cls(bits, is_packed=True)
            if bits not in (4, 8) and weight.codes.numel() >= _LARGE_TABLE
            else cls.plain(weight)
        )


class StoredWeight:
    """The initializers of one weight.

    Each scale is stored once. The nodes that spread scales over blocks depend on no input, so runtimes fold them.
    """

    def __init__(self, build: Builder, name: str, weight: QuantizedWeight, form: Form) -> None:
        self._build, self._name, self._weight, self._form = build, name, weight, form
        layout, (low, high) = weight.layout, weight.scheme.code_range(weight.codes)
        bits = 8 if form.is_packed else form.bits
        is_codebook = weight.grid.affine is None
        shift = 0 if is_codebook else centre(low, high, bits) or 0
        scales = weight.placement if is_codebook else affine_scales(weight, shift)
        self._type = ir.DataType[f"UINT{bits}" if is_codebook else f"INT{bits}"]
        # Added to every code. It is no zero point, because a zero point of ONNX is an integer of the codes' type.
        self._addend = -float(scales.zero[0, 0]) if scales.zero is not None and weight.zero_points is None else 0.0
        # onnxruntime 1.32 computes wrong products with 2-bit weights unless the channels divide by 4.
        self._padding = -layout.channels % 4 if form.block and bits == 2 else 0
        codes = layout.to_matrix(weight.codes) - shift
        self._codes = (
            PackedMatrix(build, f"{name}:codes", codes, low - shift, form.bits)
            if form.is_packed
            else self._store("codes", codes, self._type)
        )
        self._scales = self._store("scales", scales.scale.where(scales.scale != 0, _SMALLEST_SCALE), FLOAT)
        self._offsets = None if scales.offset is None else self._store("offsets", scales.offset, FLOAT)
        self._zero_points: dict[int, ir.Value] = {}

    def integers(self, unit: int) -> tuple[ir.Value, ir.Value]:
        """`unit` times the levels as an int8 [inputs, channels] matrix, and the scale of each of its channels."""
        build, codes = self._build, self._codes
        scales = build.op("Reshape", self._scales, build.constant([-1]))
        if self._form.is_transposed and not self._addend and self._weight.zero_points is None:
            assert isinstance(codes, ir.Value)
            return codes if codes.dtype == INT8 else build.op("Cast", codes, to=INT8), scales
        factor = build.constant(float(unit), FLOAT)
        integers = build.op("Cast", build.op("Mul", self.levels(None), factor), to=INT8)
        return build.op("Transpose", integers, perm=[1, 0]), build.op("Div", scales, factor)

    def multiply(self, inputs: ir.Value) -> ir.Value:
        """inputs @ matrixᵀ as DequantizeLinear and MatMul, the pair that onnxruntime fuses."""
        build, layout, block = self._build, self._weight.layout, self._form.block
        assert block is not None and isinstance(self._codes, ir.Value)
        blocks, repeats = -(-layout.inputs // block), -(-layout.group // block)
        scales = self._scales if repeats == 1 else build.repeat(self._scales, repeats, blocks, axis=0)
        zero_points = [] if self._weight.zero_points is None else [self._repeated_zero_points(repeats, blocks)]
        matrix = build.op("DequantizeLinear", self._codes, scales, *zero_points, axis=0, block_size=block)
        product = build.op("MatMul", inputs, matrix)
        offsets = self._offsets
        if self._addend:
            # x · (s(c + addend) + offset) = x · sc + (s · addend + offset) · Σx, in each group
            scaled = build.op("Mul", self._scales, build.constant(self._addend, FLOAT))
            offsets = scaled if offsets is None else build.op("Add", scaled, offsets)
        if offsets is not None:
            product = build.op("Add", product, build.op("MatMul", self._group_sums(inputs), offsets))
        return build.first(product, layout.channels, axis=-1) if self._padding else product

    def values(self) -> ir.Value:
        """The float weight in its own shape. Unlike DequantizeLinear, these nodes are folded as the file is opened."""
        build, layout = self._build, self._weight.layout
        values = self.channels(None)
        if layout.axis:
            order = [0, *range(2, len(layout.shape) + 1)]
            order.insert(layout.axis + 1, 1)
            blocks = build.op("Reshape", values, build.constant([layout.blocks, *layout.block_shape]))
            values = build.op("Transpose", blocks, perm=order)
        elif len(layout.shape) == 2:
            return values
        return build.op("Reshape", values, build.constant(list(layout.shape)))

    def channels(self, rows: ir.Value | None) -> ir.Value:
        """The float [channels, inputs] matrix, or only these rows of it."""
        build = self._build
        values = build.op("Mul", self.levels(rows), self._spread(self._read(self._scales, FLOAT, rows, FLOAT)))
        if self._offsets is None:
            return values
        return build.op("Add", values, self._spread(self._read(self._offsets, FLOAT, rows, FLOAT)))

    def levels(self, rows: ir.Value | None) -> ir.Value:
        """The same before the scales and offsets are applied."""
        build, weight = self._build, self._weight
        if weight.grid.affine is None:
            indices = self._read_codes(ir.DataType.UINT8, rows, ir.DataType.INT32)
            levels = build.op("Gather", build.constant(weight.scheme.level_table(weight.codes), FLOAT), indices)
        else:
            levels = self._read_codes(INT8, rows, FLOAT)
        if self._addend:
            levels = build.op("Add", levels, build.constant(self._addend, FLOAT))
        if weight.zero_points is None:
            return levels
        zero_points = self._repeated_zero_points(1, weight.layout.scale_shape[1])
        return build.op("Sub", levels, self._spread(self._read(zero_points, INT8, rows, FLOAT)))

    def _store(self, part: str, matrix: Tensor, dtype: ir.DataType) -> ir.Value:
        matrix = functional.pad(matrix.expand(self._weight.layout.channels, -1), (0, 0, 0, self._padding))
        return self._build.initializer(f"{self._name}:{part}", matrix.T if self._form.is_transposed else matrix, dtype)

    def _read_codes(self, movable: ir.DataType, rows: ir.Value | None, dtype: ir.DataType) -> ir.Value:
        if isinstance(self._codes, ir.Value):
            return self._read(self._codes, movable, rows, dtype)
        values = self._codes.read(rows)
        return values if dtype == FLOAT else self._build.op("Cast", values, to=dtype)

    def _read(self, stored: ir.Value, movable: ir.DataType, rows: ir.Value | None, dtype: ir.DataType) -> ir.Value:
        """Undo `_store` and pick rows. That happens in the type `movable`, as few operators take fewer than 8 bits."""
        build, values, current = self._build, stored, stored.dtype
        if (self._form.is_transposed or rows is not None) and current != movable:
            values, current = build.op("Cast", values, to=movable), movable
        if self._form.is_transposed:
            values = build.op("Transpose", values, perm=[1, 0])
        if self._padding:
            values = build.first(values, self._weight.layout.channels, axis=0)
        if rows is not None:
            values = build.op("Gather", values, rows, axis=0)
        return values if current == dtype else build.op("Cast", values, to=dtype)

    def _repeated_zero_points(self, repeats: int, length: int) -> ir.Value:
        assert self._weight.zero_points is not None
        if repeats not in self._zero_points:
            repeated = self._weight.zero_points.repeat_interleave(repeats, 1)[:, :length]
            part = "zero_points" if repeats == 1 else "block_zero_points"
            self._zero_points[repeats] = self._store(part, repeated, self._type)
        return self._zero_points[repeats]

    def _spread(self, per_group: ir.Value) -> ir.Value:
        layout = self._weight.layout
        if layout.group == layout.inputs:
            return per_group
        return self._build.repeat(per_group, layout.group, layout.inputs, axis=-1)

    def _group_sums(self, inputs: ir.Value) -> ir.Value:
        build, layout = self._build, self._weight.layout
        last = build.constant([-1])
        if layout.group == layout.inputs:
            return build.op("ReduceSum", inputs, last, keepdims=1)
        if missing := -layout.inputs % layout.group:
            inputs = build.op("Pad", inputs, build.constant([0, missing]), None, last)
        groups = build.constant([layout.scale_shape[1], layout.group])
        shape = build.op("Concat", build.op("Shape", inputs, end=-1), groups, axis=0)
        return build.op("ReduceSum", build.op("Reshape", inputs, shape), last, keepdims=0)
