"""What `qadmm quantize` needs to know of a format, and what most formats have in common."""

import re
import tempfile
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar

import torch

from qadmm.errors import QadmmError, listed
from qadmm.formats.model_folder import Carrier, side_files
from qadmm.formats.model_folder.origin import SourceFolder
from qadmm.grids import Grid
from qadmm.model import Target
from qadmm.recipes.language import gguf_input
from qadmm.recipes.language.reopening import Opened
from qadmm.recipes.language.source import Source
from qadmm.recipes.terminal import warn
from qadmm.weights import QuantizedWeight

Weights = Mapping[str, QuantizedWeight]
_OLD_BUFFER = re.compile(r"(inv_freq|position_ids|\.attn\.bias|masked_bias)$")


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

    def __init__(self, source: Source, template: Path | None = None) -> None:
        self.source, self._template_file = source, template

    @property
    def dtype(self) -> torch.dtype:
        """Of the tensors that stay float."""
        return self.source.dtype

    def check_source(self) -> None:
        """Refuse an architecture or a tokenizer that the format cannot hold."""
        if self._template_file is not None:
            raise QadmmError("Only GGUF is written from a template. Leave out --template, or give --format gguf.")

    def prepare(self, model: Any) -> None:
        """Look at the float model, before anything else that takes a model, and name what the result will lack."""
        self._check_input(model)
        side_files(model)

    def check_grid(self, grid: Grid) -> None:  # noqa: B027
        """Refuse a grid that the format cannot hold, and name the nearest that it can."""

    def check_targets(self, model: Any, targets: Sequence[Target]) -> None:  # noqa: B027
        """Refuse what `write` would refuse for these weights."""

    def stays_float(self, model: Any) -> dict[str, str]:
        """The weights that get no grid unless the user names them, each with the reason."""
        return {}

    def fused(self, model: Any) -> list[list[str]]:
        """The sets of weights that must have one grid and one group size."""
        return []

    def takes(self, name: str, grid: Grid) -> bool:
        """Whether this weight can have this grid, if others can."""
        return True

    def adapted(self, grid: Grid) -> Grid:
        """The grid as it is to be solved for this format."""
        return grid

    def default_group(self, grid: Grid) -> int | str:
        """The group size of a grid for which the user gives none. FP8 needs no groups, and vLLM takes none."""
        return "channel" if grid.name == "fp8" else 128

    def settings(self, model: Any, grid: Any, group_size: Any) -> tuple[Any, Any] | None:
        """`grid` and `activations` for `calibrate`, where the format chooses them itself."""
        return None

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
    def file_bytes(self, model: Any, targets: Sequence[Target]) -> int:
        """The size of the result, or a little more."""

    @abstractmethod
    def write(self, model: Any, weights: Weights, path: Path, example: Mapping[str, Any] | None = None) -> None:
        """`model` holds the values of `weights`, and may be offloaded. `example` is a batch that it takes."""

    @abstractmethod
    def reopen(
        self, path: Path, device: torch.device, dtype: torch.dtype, offload_folder: Path | None = None
    ) -> AbstractContextManager[Opened]:
        """The result in the engine that it is for. With a folder it must not be in memory whole, as floats."""

    def engine_rounding(self, model: Any, grids: Mapping[str, Grid]) -> AbstractContextManager[None]:
        """Makes the model round what the engine rounds beside the weights, where that may cost much."""
        return nullcontext()

    def _check_input(self, model: Any) -> None:
        if self.source.is_gguf:
            gguf_input.check_same_model(model, self.source.path)

    def _write_tokenizer(self, folder: Path) -> None:
        """A source folder's own files are copied, but a GGUF file has none."""
        if self.source.tokenizer is not None and SourceFolder.of(self.source.config) is None:
            self.source.tokenizer.save_pretrained(folder)

    @cached_property
    def _tokenizer_bytes(self) -> int:
        with tempfile.TemporaryDirectory() as scratch:
            self._write_tokenizer(Path(scratch))
            return sum(file.stat().st_size for file in Path(scratch).iterdir())


def name_unused(model: Any, result: str) -> None:
    """Those that are mere buffers of older versions of transformers are not missed."""
    if unused := [name for name in Carrier(model).unused if not _OLD_BUFFER.search(name)]:
        warn(f"{result} cannot carry {listed(unused, 3)}, which transformers does not load.")
