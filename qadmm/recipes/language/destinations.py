"""The three formats of `qadmm quantize`: what each can hold, its default grids, and how it is written."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, ClassVar

import torch

from qadmm.errors import require
from qadmm.formats import compressed_tensors, gguf
from qadmm.grids import Grid
from qadmm.integrations.pretrained import save_packed
from qadmm.model import Target
from qadmm.recipes.language.source import Source
from qadmm.weights import QuantizedWeight


class Destination(ABC):
    """A format, as the command needs to know it."""

    result: ClassVar[str] = "model"
    """The file or folder in the output folder."""
    default_grid: ClassVar[str] = "int4"
    candidates: ClassVar[tuple[str, ...]]
    """The grids among which `--bits` chooses."""
    packs_embeddings: ClassVar[bool] = True
    needs_whole_groups: ClassVar[bool] = False
    """Whether a group size must divide the row."""

    def __init__(self, source: Source) -> None:
        self.source = source

    @property
    def dtype(self) -> torch.dtype:
        """Of the tensors that stay float."""
        return self.source.dtype

    def check_source(self) -> None:  # noqa: B027 (most formats take any model)
        """Refuse an architecture or a tokenizer that the format cannot hold."""

    def check_grid(self, grid: Grid) -> None:  # noqa: B027
        """Refuse a grid that the format cannot hold, and name the nearest that it can."""

    def check_targets(self, model: Any, targets: Sequence[Target]) -> None:  # noqa: B027
        """Refuse what `write` would refuse for these weights."""

    def for_embedding(self, grid: Grid) -> str | Grid:
        """The grid of the input embedding when the blocks get `grid`. It is only rounded, so it needs 4 bits."""
        return grid if grid.code_bits >= 4 else "int4" if grid.group_size is None else "q4_k"

    def for_output(self, grid: Grid) -> str | Grid:
        """The grid of the output layer. Its errors reach the logits directly, so it gets more bits than the blocks."""
        if 3 <= grid.code_bits < 6:
            return "int6" if grid.group_size is None else "q6_k"
        return self.for_embedding(grid)

    def for_experts(self, bits: float) -> Sequence[str]:
        """The grids among which `--bits` chooses for stacked experts."""
        return self.candidates

    @abstractmethod
    def write(self, model: Any, weights: Mapping[str, QuantizedWeight], path: Path) -> None: ...


class _Gguf(Destination):
    result = "model.gguf"
    default_grid = "q4_k"  # as are llama.cpp's most used files
    candidates = ("q1_0", "q2_0", "q2_k", "q3_k", "iq4_nl", "q4_k", "q5_0", "q5_k", "q6_k", "q8_0")

    @property
    def dtype(self) -> torch.dtype:
        return torch.float32 if self.source.is_gguf else self.source.dtype  # a GGUF file has its norms in float32

    @property
    def _tokenizer(self) -> Any:
        return self.source.path if self.source.is_gguf else self.source.tokenizer

    def check_source(self) -> None:
        gguf.check_model(self.source.config, self._tokenizer)

    def check_grid(self, grid: Grid) -> None:
        gguf.check_grid(grid)

    def check_targets(self, model: Any, targets: Sequence[Target]) -> None:
        if not self.source.is_gguf:  # one that came from GGUF has no tensor that GGUF has no place for
            gguf.check_model(model, self._tokenizer)

    def write(self, model: Any, weights: Mapping[str, QuantizedWeight], path: Path) -> None:
        gguf.export_gguf(model, weights, self._tokenizer, path)


class _CompressedTensors(Destination):
    candidates = ("int2-zp", "int3", "int4", "int5", "int6", "int8")  # binary and ternary would take 2 bits too
    packs_embeddings = False
    needs_whole_groups = True

    def check_source(self) -> None:
        require("compressed_tensors", "language")

    def check_grid(self, grid: Grid) -> None:
        compressed_tensors.check_grid(grid)

    def check_targets(self, model: Any, targets: Sequence[Target]) -> None:
        compressed_tensors.check_schemes(model, {target.name: target.scheme for target in targets})

    def for_output(self, grid: Grid) -> str | Grid:
        """The blocks' own grid where that is fine enough, since vLLM runs only 4 bits on a CPU."""
        return grid if grid.code_bits >= 4 else "int4"

    def for_experts(self, bits: float) -> Sequence[str]:
        """They must share one grid, which has no zero points."""
        whole = min(int(bits - 0.25), 8)  # scales take a quarter of a bit in the default groups
        return [f"int{whole}" if whole > 2 else "ternary"]

    def write(self, model: Any, weights: Mapping[str, QuantizedWeight], path: Path) -> None:
        compressed_tensors.export_compressed_tensors(model, weights, path)
        self.source.tokenizer.save_pretrained(path)


class _Packed(Destination):
    candidates = ("binary", "ternary", "int2", "int3", "int4", "int5", "int6", "int8")

    def write(self, model: Any, weights: Mapping[str, QuantizedWeight], path: Path) -> None:
        save_packed(model, weights, path)
        self.source.tokenizer.save_pretrained(path)


DESTINATIONS: dict[str, type[Destination]] = {"gguf": _Gguf, "compressed-tensors": _CompressedTensors, "qadmm": _Packed}
