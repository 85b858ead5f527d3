"""The folders that transformers opens: compressed-tensors, and qadmm's packed one."""

from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any

import torch

from qadmm.errors import require
from qadmm.formats import compressed_tensors
from qadmm.formats.compressed_tensors import vllm
from qadmm.formats.model_folder import packed
from qadmm.grids import Grid
from qadmm.integrations.pretrained import save_packed
from qadmm.model import Target
from qadmm.recipes.language import reopening
from qadmm.recipes.language.destinations.base import Destination, Weights
from qadmm.recipes.language.reopening import Opened
from qadmm.weights import Scheme


class CompressedDestination(Destination):
    candidates = ("int2-zp", "int3", "int4", "int5", "int6", "int8")  # binary and ternary would take 2 bits too
    packs_embeddings = False
    needs_whole_groups = True

    def check_source(self) -> None:
        super().check_source()
        require("compressed_tensors", "language")

    def check_grid(self, grid: Grid) -> None:
        compressed_tensors.check_grid(grid)

    def check_targets(self, model: Any, targets: Sequence[Target]) -> None:
        exporter = compressed_tensors.Exporter(model, self.dtype)
        exporter.warn_of_vllm(exporter.forms(_schemes(targets)), [])

    def stays_float(self, model: Any) -> dict[str, str]:
        return compressed_tensors.Exporter(model, self.dtype).best_left_float()

    def fused(self, model: Any) -> list[list[str]]:
        return vllm.fused_layers(model) + vllm.experts_together(model)

    def adapted(self, grid: Grid) -> Grid:
        """With 8-bit inputs, which whoever serves the folder may turn on, vLLM's kernels need positive scales."""
        return grid.with_positive_scales()

    def for_output(self, grid: Grid) -> str | Grid:
        """The blocks' own grid where that is fine enough, since vLLM runs only 4 bits on a CPU."""
        return grid if grid.code_bits >= 4 else "int4"

    def for_experts(self, bits: float) -> Sequence[str]:
        """They must share one grid, which has no zero points."""
        whole = min(int(bits - 0.25), 8)  # scales take a quarter of a bit in the default groups
        return [f"int{whole}" if whole > 2 else "ternary"]

    def write(self, model: Any, weights: Weights, path: Path, example: Mapping[str, Any] | None = None) -> None:
        compressed_tensors.export_compressed_tensors(model, weights, path, dtype=self.dtype)
        self._write_tokenizer(path)

    def reopen(
        self, path: Path, device: torch.device, dtype: torch.dtype, offload_folder: Path | None = None
    ) -> AbstractContextManager[Opened]:
        return nullcontext(reopening.compressed(self.source, path, device, dtype, offload_folder))

    def file_bytes(self, model: Any, targets: Sequence[Target]) -> int:
        return compressed_tensors.Exporter(model, self.dtype).folder_bytes(_schemes(targets)) + self._tokenizer_bytes


class PackedDestination(Destination):
    candidates = ("binary", "ternary", "int2", "int3", "int4", "int5", "int6", "int8")

    def write(self, model: Any, weights: Weights, path: Path, example: Mapping[str, Any] | None = None) -> None:
        save_packed(model, weights, path, dtype=self.dtype)
        self._write_tokenizer(path)

    def reopen(
        self, path: Path, device: torch.device, dtype: torch.dtype, offload_folder: Path | None = None
    ) -> AbstractContextManager[Opened]:
        return reopening.packed(self.source, path, device, dtype, by_block=offload_folder is not None)

    def file_bytes(self, model: Any, targets: Sequence[Target]) -> int:
        return packed.folder_bytes(model, _schemes(targets), self.dtype) + self._tokenizer_bytes


def _schemes(targets: Sequence[Target]) -> dict[str, Scheme]:
    return {target.name: target.scheme for target in targets}
