"""llama.cpp's codebooks of vectors. Their entries are ggml's, and are read from the `gguf` package when needed."""

from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from qadmm.errors import QadmmError, require
from qadmm.grids.codebook import Codebook

_SIZE = 8
_CPU_SCORES, _DEVICE_SCORES = 1 << 18, 1 << 26  # distances to entries that are computed at a time


class _Tables(NamedTuple):
    ranks: Tensor
    """[entries, entry size], int8: the place of each magnitude among the sorted ones."""
    entries: Tensor
    """The magnitudes themselves."""
    scoring: Tensor
    """[2g, -g²] for each entry g. Its product with [m·z, m] is largest for the entry nearest to z under m."""
    index_of_key: Tensor
    """The entry whose ranks are the digits of a key, or -1."""
    places: Tensor
    """The value of each of those digits."""
    minus: Tensor
    """[sign patterns, 8], bool."""


@dataclass(frozen=True, init=False)
class VectorCodebook(Codebook):
    """Eight neighbours along the last axis take their magnitudes from one or two entries of a table, and a sign each.

    Each weight still has a code of its own, which indexes the sorted levels, so it decodes as in any codebook. Only
    `project_` and `encode` look at neighbours, and a file stores one `word` for each vector.
    """

    ggml_name: str
    entry_size: int
    index_bits: int
    sign_bits: int
    """8, or 7 if the number of minus signs must be even."""

    def __init__(
        self, ggml_name: str, magnitudes: tuple[float, ...], entry_size: int, index_bits: int, sign_bits: int
    ) -> None:
        super().__init__(sign * magnitude for sign in (1, -1) for magnitude in magnitudes)
        vars(self).update(ggml_name=ggml_name, entry_size=entry_size, index_bits=index_bits, sign_bits=sign_bits)

    @property
    def name(self) -> str:
        return self.ggml_name.lower()

    @property
    def vector_size(self) -> int:
        return _SIZE

    @property
    def scalar(self) -> Codebook:
        return Codebook(self.levels)

    @property
    def magnitudes(self) -> tuple[float, ...]:
        return self.levels[len(self.levels) // 2 :]

    @property
    def word_bits(self) -> int:
        return self.index_bits * (_SIZE // self.entry_size) + self.sign_bits

    @property
    def code_bits(self) -> float:
        return self.word_bits / _SIZE

    def to_json(self) -> dict[str, Any]:
        raise NotImplementedError("Files name the block grid that has these levels.")

    def project_(self, z: Tensor) -> Tensor:
        return self.project_weighted_(z, None)

    def project_weighted_(self, z: Tensor, importance: Tensor | None) -> Tensor:
        """Exact for free signs. Where their number must be even, the sign that is cheapest alone is changed first."""
        if z.shape[-1] % _SIZE:
            raise self._untrainable()
        vectors = z.float().reshape(-1, _SIZE)
        weights = (z.new_ones(()) if importance is None else importance).float().expand(z.shape).reshape(-1, _SIZE)
        signs = torch.ones_like(vectors).copysign_(vectors)
        if self.sign_bits < _SIZE:
            signs = self._even_signs(vectors.abs(), signs, weights)
        tables, shape = self._tables(z), (-1, self.entry_size)
        indices = self._nearest_entries(tables, (vectors * signs).view(shape), weights.reshape(shape))
        return z.copy_(signs.mul_(tables.entries.index_select(0, indices).view(-1, _SIZE)).view(z.shape))

    def soft_project_(self, z: Tensor, softness: Tensor | float, spare: Tensor | None = None) -> Tensor:
        raise self._untrainable()

    def encode(self, z: Tensor) -> Tensor:
        return self.scalar.encode(self.project(z))

    def indices_and_signs(self, codes: Tensor) -> tuple[Tensor, Tensor]:
        """For [rows, inputs] codes, each entry's index and each vector's bits of minus signs, in int32.

        Raises:
            QadmmError: If the codebook lacks one of the vectors.
        """
        tables, half = self._tables(codes), len(self.magnitudes)
        minus = codes < half
        ranks = torch.where(minus, half - 1 - codes, codes - half).reshape(-1, self.entry_size)
        indices = tables.index_of_key.index_select(0, (ranks.float() * tables.places).sum(1).int())
        minus = minus.reshape(-1, _SIZE).to(torch.uint8)
        if (indices < 0).any() or (self.sign_bits < _SIZE and (minus.sum(1) % 2).any()):
            raise QadmmError(f"{self.name} cannot hold these codes. Were they changed after quantizing?")
        shifts = torch.arange(self.sign_bits, dtype=torch.uint8, device=codes.device)
        signs = (minus[:, : self.sign_bits] << shifts).sum(1, dtype=torch.int32)
        return indices.view(len(codes), -1), signs.view(len(codes), -1)

    def to_words(self, codes: Tensor) -> Tensor:
        """One int32 for each vector: its indices from the lowest bits on, and then its signs."""
        indices, words = self.indices_and_signs(codes)
        for index in reversed(indices.view(*words.shape, -1).unbind(2)):
            words = words << self.index_bits | index
        return words

    def from_words(self, words: Tensor) -> Tensor:
        """The inverse of `to_words`. Every word of `word_bits` bits is valid."""
        tables, half, count = self._tables(words), len(self.magnitudes), _SIZE // self.entry_size
        indices = torch.stack([words >> self.index_bits * i for i in range(count)], -1) & (2**self.index_bits - 1)
        codes = tables.ranks.index_select(0, indices.flatten()).view(-1, _SIZE)
        minus = tables.minus.index_select(0, (words >> self.index_bits * count).flatten())
        return codes.bitwise_xor_(-minus.to(torch.int8)).add_(half).view(len(words), words.shape[1] * _SIZE)

    def _even_signs(self, sizes: Tensor, signs: Tensor, weights: Tensor) -> Tensor:
        least = self.magnitudes[0]
        costs = (sizes + least).square_().sub_((least - sizes).relu_().square_()).mul_(weights)
        cheapest = costs.min(1, keepdim=True).indices
        return signs.scatter_(1, cheapest, signs.gather(1, cheapest) * signs.prod(1, keepdim=True))

    def _nearest_entries(self, tables: _Tables, sizes: Tensor, weights: Tensor) -> Tensor:
        """A CPU searches only where the nearest magnitudes are no entry. Finding those would stall other devices."""
        if not sizes.is_cpu or type(sizes) is not Tensor:
            return _search(tables, sizes, weights)
        ranks, spare = torch.zeros_like(sizes), torch.empty_like(sizes)
        for below, above in zip(self.magnitudes, self.magnitudes[1:], strict=False):
            ranks += torch.gt(sizes, (below + above) / 2, out=spare)
        indices = tables.index_of_key.index_select(0, (ranks @ tables.places).int())
        missing = (indices < 0).nonzero()[:, 0]
        if len(missing):
            indices[missing] = _search(tables, sizes.index_select(0, missing), weights.index_select(0, missing))
        return indices

    def _tables(self, like: Tensor) -> _Tables:
        """Tensors that only trace are not kept."""
        return (_tables_on if type(like) is Tensor else _tables_on.__wrapped__)(self, like.device)

    def _untrainable(self) -> QadmmError:
        return QadmmError(
            f"The codes of {self.name} come in vectors of {_SIZE} and cannot be trained. "
            'Use calibrate, and then distill(..., train="scales") to train their scales.'
        )


def _search(tables: _Tables, sizes: Tensor, weights: Tensor) -> Tensor:
    """The index of the entry that is nearest to each row of `sizes`, by trying them all."""
    features, count = torch.cat([sizes * weights, weights], 1), len(tables.scoring)
    found = []
    for piece in features.split((_CPU_SCORES if sizes.is_cpu else _DEVICE_SCORES) // count):
        scores = tables.scoring @ piece.T
        if scores.is_cpu:  # pooling over an image with its channels last is vectorized, while argmax is not
            image = scores.view(1, count, 1, -1).permute(0, 3, 1, 2)
            found.append(functional.adaptive_max_pool2d(image, (1, 1), return_indices=True)[1].flatten())
        else:
            found.append(scores.argmax(0))
    return torch.cat(found).int()


@cache
def _entry_ranks(ggml_name: str) -> np.ndarray:
    kind = getattr(require("gguf", "language").quants, ggml_name)
    kind.init_grid()
    return np.searchsorted(kind.grid_map, kind.grid.reshape(kind.grid_shape))


@lru_cache(maxsize=64)
def _tables_on(grid: VectorCodebook, device: torch.device) -> _Tables:
    ranks, base = _entry_ranks(grid.ggml_name), len(grid.magnitudes)
    entries, places = np.array(grid.magnitudes, np.float32)[ranks], base ** np.arange(grid.entry_size)
    index_of_key = np.full(base**grid.entry_size, -1, np.int32)
    index_of_key[ranks @ places] = np.arange(len(ranks))
    minus = np.arange(2**grid.sign_bits)[:, None] >> np.arange(_SIZE) & 1
    if grid.sign_bits < _SIZE:
        minus[:, -1] = minus.sum(1) % 2
    scoring = np.concatenate([2 * entries, -(entries**2)], 1)
    arrays = ranks.astype(np.int8), entries, scoring, index_of_key, places.astype(np.float32), minus.astype(bool)
    return _Tables(*(torch.tensor(array, device="cpu").to(device) for array in arrays))
