"""Codes of a width for which engines have no type, packed into bytes, and the nodes that unpack them.

A code is cut into bit fields of 4, 2 and 1 bits, and each field has an initializer. A row's fields are cut into as many
runs as fit in a byte, and run k takes the k-th lowest place of each byte. Unpacking is float arithmetic, since
OpenVINO 2026 computes a broadcast BitShift wrongly.
"""

import numpy as np
from onnxscript import ir
from torch import Tensor

from qadmm.formats.onnx.builder import Builder
from qadmm.formats.onnx.pairs import FLOAT, UINT8


class PackedMatrix:
    """A [rows, columns] matrix of integers from `low` to `low` + 2 ** `bits` - 1."""

    def __init__(self, build: Builder, name: str, matrix: Tensor, low: int, bits: int) -> None:
        self._build, self._low, self._columns = build, low, matrix.shape[1]
        digits = (matrix.cpu().numpy().astype(np.int16) - low).astype(np.uint8)
        self._fields: dict[int, ir.Value] = {}
        for width in (width for width in (4, 2, 1) if bits & width):
            label = f"{name}:{width}" if self._fields else name
            self._fields[width] = build.initializer(label, _pack(digits % 2**width, width), UINT8)
            digits >>= width

    def read(self, rows: ir.Value | None) -> ir.Value:
        """The matrix in float, or only these rows of it."""
        build, place = self._build, 1
        picked = None if rows is None else build.op("Reshape", rows, build.constant([-1]))
        terms = [build.constant(float(self._low), FLOAT)]
        for width, stored in self._fields.items():
            field = self._unpack(stored if picked is None else build.op("Gather", stored, picked), width)
            terms.append(field if place == 1 else build.op("Mul", field, build.constant(float(place), FLOAT)))
            place <<= width
        matrix = build.op("Sum", *terms)
        if rows is None:
            return matrix
        shape = build.op("Concat", build.op("Shape", rows), build.constant([self._columns]), axis=0)
        return build.op("Reshape", matrix, shape, allowzero=1)

    def _unpack(self, packed: ir.Value, width: int) -> ir.Value:
        build, runs, base = self._build, 8 // width, 2.0**width
        values = build.op("Unsqueeze", build.op("Cast", packed, to=FLOAT), build.constant([1]))
        shifted = build.op("Floor", build.op("Mul", values, build.constant([[base**-k] for k in range(runs)], FLOAT)))
        higher = build.op("Floor", build.op("Mul", shifted, build.constant(1 / base, FLOAT)))
        field = build.op("Flatten", build.op("Sub", shifted, build.op("Mul", higher, build.constant(base, FLOAT))))
        return build.first(field, self._columns, axis=1) if self._columns % runs else field


def _pack(digits: np.ndarray, width: int) -> np.ndarray:
    runs = 8 // width
    padded = np.pad(digits, ((0, 0), (0, -digits.shape[1] % runs))).reshape(len(digits), runs, -1)
    return np.bitwise_or.reduce(padded << np.arange(0, 8, width, dtype=np.uint8)[:, None], axis=1)
