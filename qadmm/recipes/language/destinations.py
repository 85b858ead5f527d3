"""The formats of `qadmm quantize`: what each can hold, its default grids, and how it is written and opened again."""

import math
import re
import tempfile
import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from functools import cached_property
from pathlib import Path
from types import SimpleNamespace
from typing import Any, ClassVar

import torch

from qadmm.errors import QadmmError, listed, require
from qadmm.formats import compressed_tensors, gguf, onnx
from qadmm.formats.compressed_tensors import vllm
from qadmm.formats.model_folder import Carrier, packed, side_files, skeleton
from qadmm.formats.model_folder.configs import stored_config
from qadmm.formats.model_folder.origin import SourceFolder
from qadmm.grids import Grid
from qadmm.integrations.pretrained import save_packed
from qadmm.model import Target
from qadmm.recipes.language import gguf_input, models, reopening
from qadmm.recipes.language.reopening import Opened
from qadmm.recipes.language.source import Source
from qadmm.recipes.terminal import warn
from qadmm.weights import QuantizedWeight, Scheme

_Weights = Mapping[str, QuantizedWeight]
_Batch = Mapping[str, Any]
_CONTEXT = 512
_GRAPH_BYTES = 2000  # of an ONNX graph's nodes and names, for each parameter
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
    def write(self, model: Any, weights: _Weights, path: Path, example: _Batch | None = None) -> None:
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


class _Gguf(Destination):
    result = "model.gguf"
    default_grid = "q4_k"  # as are llama.cpp's most used files
    candidates = ("q1_0", "q2_k", "q3_k", "iq4_nl", "q4_k", "q5_0", "q5_k", "q6_k", "q8_0")  # q2_0 is slow on x86
    template: gguf.Template

    @property
    def dtype(self) -> torch.dtype:
        return torch.float32 if self.source.is_gguf else self.source.dtype  # a GGUF file has its norms in float32

    @property
    def _tokenizer(self) -> Any:
        return self.source.path if self.source.is_gguf else self.source.tokenizer

    @property
    def _file(self) -> Path | None:
        """A GGUF input is its own template."""
        return self._template_file or (self.source.path if self.source.is_gguf else None)

    def check_source(self) -> None:
        if self.source.task != "causal-lm":
            raise QadmmError(
                f"qadmm quantize writes GGUF for causal language models, and {self.source.path} holds a "
                f"{self.source.model_class.__name__}. Give --format onnx or --format qadmm."
            )
        gguf.check_model(self.source.config, self._tokenizer, self._file)

    def prepare(self, model: Any) -> None:
        self._check_input(model)
        self.template = gguf.template_for(model, self._tokenizer, self._file, dtype=self.dtype)
        self._like = skeleton(type(model), stored_config(model, None), model.dtype)
        if self._file is None:
            _name_unused(model, "A GGUF file without a --template")

    def check_grid(self, grid: Grid) -> None:
        gguf.check_grid(grid)

    def stays_float(self, model: Any) -> dict[str, str]:
        return dict.fromkeys(self._prepared(model).left_out, "GGUF cannot carry it")

    def fused(self, model: Any) -> list[list[str]]:
        return list(map(list, self._prepared(model).together))

    def takes(self, name: str, grid: Grid) -> bool:
        return self.template.takes(name, grid)

    def check_targets(self, model: Any, targets: Sequence[Target]) -> None:
        self._prepared(model)

    def file_bytes(self, model: Any, targets: Sequence[Target]) -> int:
        return self._prepared(model).size({target.name: target.grid for target in targets})

    def write(self, model: Any, weights: _Weights, path: Path, example: _Batch | None = None) -> None:
        gguf.export_gguf(model, weights, self._tokenizer, path, template=self.template)

    @contextmanager
    def reopen(
        self, path: Path, device: torch.device, dtype: torch.dtype, offload_folder: Path | None = None
    ) -> Iterator[Opened]:
        """llama.cpp needs to know the longest sequence, so it is started anew for one that is longer than usual."""
        with ExitStack() as stack:
            options: Any = {"template": self.template, "device": device, "by_layer": offload_folder is not None}

            def start(context: int) -> Any:
                stack.close()
                return stack.enter_context(gguf.reopened(path, self._like, context=context, **options))

            engine, longest = start(_CONTEXT), _CONTEXT

            def run(input_ids: torch.Tensor, **_: Any) -> Any:
                nonlocal engine, longest
                if input_ids.shape[1] > longest:
                    longest = input_ids.shape[1]
                    engine = start(longest)
                return SimpleNamespace(logits=engine(input_ids))

            yield Opened(engine.name, engine.name == "llama.cpp" or dtype != torch.float32, run)

    def engine_rounding(self, model: Any, grids: Mapping[str, Grid]) -> AbstractContextManager[None]:
        return gguf.rounding_inputs(model, grids)

    def _prepared(self, model: Any) -> gguf.Template:
        if not hasattr(self, "template"):
            self.prepare(model)
        return self.template


class _CompressedTensors(Destination):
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

    def write(self, model: Any, weights: _Weights, path: Path, example: _Batch | None = None) -> None:
        compressed_tensors.export_compressed_tensors(model, weights, path, dtype=self.dtype)
        self._write_tokenizer(path)

    def reopen(
        self, path: Path, device: torch.device, dtype: torch.dtype, offload_folder: Path | None = None
    ) -> AbstractContextManager[Opened]:
        return nullcontext(reopening.compressed(self.source, path, device, dtype, offload_folder))

    def file_bytes(self, model: Any, targets: Sequence[Target]) -> int:
        return compressed_tensors.Exporter(model, self.dtype).folder_bytes(_schemes(targets)) + self._tokenizer_bytes


class _Packed(Destination):
    candidates = ("binary", "ternary", "int2", "int3", "int4", "int5", "int6", "int8")

    def write(self, model: Any, weights: _Weights, path: Path, example: _Batch | None = None) -> None:
        save_packed(model, weights, path, dtype=self.dtype)
        self._write_tokenizer(path)

    def reopen(
        self, path: Path, device: torch.device, dtype: torch.dtype, offload_folder: Path | None = None
    ) -> AbstractContextManager[Opened]:
        return reopening.packed(self.source, path, device, dtype, by_block=offload_folder is not None)

    def file_bytes(self, model: Any, targets: Sequence[Target]) -> int:
        return packed.folder_bytes(model, _schemes(targets), self.dtype) + self._tokenizer_bytes


class _Onnx(Destination):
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
        _name_unused(model, "An ONNX folder")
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

    def write(self, model: Any, weights: _Weights, path: Path, example: _Batch | None = None) -> None:
        onnx.export_onnx_folder(model, weights, example or {}, path)
        self._write_tokenizer(path)

    def reopen(
        self, path: Path, device: torch.device, dtype: torch.dtype, offload_folder: Path | None = None
    ) -> AbstractContextManager[Opened]:
        opened = onnx.open_onnx_folder(path)
        return nullcontext(Opened("onnxruntime", True, opened, opened))


def _schemes(targets: Sequence[Target]) -> dict[str, Scheme]:
    return {target.name: target.scheme for target in targets}


def _name_unused(model: Any, result: str) -> None:
    """Those that are mere buffers of older versions of transformers are not missed."""
    if unused := [name for name in Carrier(model).unused if not _OLD_BUFFER.search(name)]:
        warn(f"{result} cannot carry {listed(unused, 3)}, which transformers does not load.")


DESTINATIONS: dict[str, type[Destination]] = {
    "gguf": _Gguf,
    "compressed-tensors": _CompressedTensors,
    "qadmm": _Packed,
    "onnx": _Onnx,
}


def default_format(source: Source) -> str:
    return "gguf" if source.task == "causal-lm" else "onnx"
