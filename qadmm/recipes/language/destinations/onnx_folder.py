"""A folder of ONNX files for onnxruntime."""

import math
import tempfile
import warnings
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any

import torch

from qadmm.errors import QadmmError
from qadmm.formats import onnx
from qadmm.formats.model_folder import side_files
from qadmm.grids import Grid
from qadmm.model import Target
from qadmm.recipes.language import models
from qadmm.recipes.language.destinations.base import Destination, Weights, name_unused
from qadmm.recipes.language.reopening import Opened

_GRAPH_BYTES = 2000  # of an ONNX graph's nodes and names, for each parameter


class OnnxDestination(Destination):
    default_grid = "int8"
    candidates = ("int2", "int4", "int8")  # the widths that ONNX stores

    @property
    def dtype(self) -> torch.dtype:
        return torch.float32

    def check_source(self) -> None:
        super().check_source()
        onnx.check_installed()
        config = self.source.config
        if self.source.task == "causal-lm" and config.get_text_config() is not config:
            raise QadmmError(
                f"An ONNX folder cannot carry the vision or audio tower of {self.source.path}. "
                "Give --format compressed-tensors or --format qadmm."
            )

    def prepare(self, model: Any) -> None:
        super().prepare(model)
        name_unused(model, "An ONNX folder")
        if self.source.task == "causal-lm":  # of the other tasks the whole float model is exported, to be timed
            example = {"input_ids": torch.zeros(2, 8, dtype=torch.long, device="cpu")}
            with tempfile.TemporaryDirectory() as scratch, warnings.catch_warnings(action="ignore"):
                onnx.export_onnx_folder(models.shallow_copy(model), {}, example, scratch)

    def adapted(self, grid: Grid) -> Grid:
        return grid.with_positive_scales()

    def settings(self, model: Any, grid: Any, group_size: Any) -> tuple[Any, Any] | None:
        return onnx.onnx_settings(model, grid, group_size)

    def file_bytes(self, model: Any, targets: Sequence[Target]) -> int:
        """The graph's share is a generous guess. An encoder-decoder has its embedding in both of its files."""
        sizes = {id(parameter): 4 * parameter.numel() for parameter in model.parameters()}
        for target in targets:
            width = next((bits for bits in (2, 4) if target.grid.code_bits <= bits), 8)
            parts = 1 + target.grid.has_zero_points + target.grid.has_offsets
            scales = 4 * parts * math.prod(target.layout.scale_shape)
            sizes[id(target.parameter)] = target.parameter.numel() * width // 8 + scales
        table = getattr(model.get_input_embeddings(), "weight", None) if self.source.task == "seq2seq" else None
        graph = _GRAPH_BYTES * len(sizes) * (2 if model.config.is_encoder_decoder else 1)
        beside = sum(file.stat().st_size for file in side_files(model).values()) + len(model.config.to_json_string())
        return sum(sizes.values()) + sizes.get(id(table), 0) + graph + beside + self._tokenizer_bytes

    def write(self, model: Any, weights: Weights, path: Path, example: Mapping[str, Any] | None = None) -> None:
        onnx.export_onnx_folder(model, weights, example or {}, path)
        self._write_tokenizer(path)

    def reopen(
        self, path: Path, device: torch.device, dtype: torch.dtype, offload_folder: Path | None = None
    ) -> AbstractContextManager[Opened]:
        opened = onnx.open_onnx_folder(path)
        return nullcontext(Opened("onnxruntime", True, opened, opened))
