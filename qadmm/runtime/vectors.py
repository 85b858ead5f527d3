"""Holds a weight on a codebook of vectors as the indices of its entries and their signs."""

from dataclasses import dataclass

import torch
from torch import Tensor

from qadmm.runtime.storage import Parts, PlainStorage, Rows, pick
from qadmm.weights import QuantizedWeight


@dataclass(frozen=True)
class VectorStorage(PlainStorage):
    """[channels, bytes, vectors]: each vector's word in two to four bytes, the lowest first."""

    def _pack_codes(self, weight: QuantizedWeight) -> Parts:
        grid = weight.grid
        words = grid.to_words(weight.layout.to_matrix(weight.codes))
        shifts = range(0, int(grid.code_bits * grid.vector_size), 8)
        return {"codes": torch.stack([(words >> shift & 255).to(torch.uint8) for shift in shifts], 1)}

    def codes(self, parts: Parts, rows: Rows) -> Tensor:
        lowest, *others = pick(parts["codes"], rows).unbind(1)
        words = lowest.int()
        for place, byte in enumerate(others, 1):
            words |= byte.int() << 8 * place
        return self.scheme.grid.from_words(words)
