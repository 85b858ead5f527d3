"""The formats of `qadmm quantize`: what each can hold, its default grids, and how it is written and opened again."""

import re
import tempfile
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from pathlib import Path
from types import SimpleNamespace
from typing import Any, ClassVar

import torch

from qadmm.errors import QadmmError, listed, require
from qadmm.formats import compressed_tensors, gguf
from qadmm.formats.compressed_tensors import vllm
from qadmm.formats.model_folder import Carrier, packed, side_files, skeleton
from qadmm.formats.model_folder.configs import stored_config
from qadmm.grids import Grid
from qadmm.integrations.pretrained import save_packed
from qadmm.model import Target
from qadmm.recipes.language import gguf_input, reopening
from qadmm.recipes.language.reopening import Opened
from qadmm.recipes.language.source import Source
from qadmm.recipes.terminal import warn
from qadmm.weights import QuantizedWeight, Scheme

_Weights = Mapping[str, QuantizedWeight]
_Batch = Mapping[str, Any]
_CONTEXT = 512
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

    def _check_input(self, model: Any) -> None:
        if self.source.is_gguf:
            gguf_input.check_same_model(model, self.source.path)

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


class _Folder(Destination):
    """A folder that transformers opens."""

    @abstractmethod
    def _bytes(self, model: Any, schemes: Mapping[str, Scheme]) -> int: ...

    def file_bytes(self, model: Any, targets: Sequence[Target]) -> int:
        tokenizer = 0
        if self.source.is_gguf:
            with tempfile.TemporaryDirectory() as scratch:
                self._write_tokenizer(Path(scratch))
                tokenizer = sum(file.stat().st_size for file in Path(scratch).iterdir())
        return self._bytes(model, {target.name: target.scheme for target in targets}) + tokenizer

    def _write_tokenizer(self, path: Path) -> None:
        """A folder's own files have been copied, but a GGUF file has none."""
        if self.source.is_gguf:
            self.source.tokenizer.save_pretrained(path)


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
            options = {"template": self.template, "device": device, "by_layer": offload_folder is not None}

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

    def _prepared(self, model: Any) -> gguf.Template:
        if not hasattr(self, "template"):
            self.prepare(model)
        return self.template


class _CompressedTensors(_Folder):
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
        exporter.warn_of_vllm(exporter.forms({target.name: target.scheme for target in targets}), [])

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

    def _bytes(self, model: Any, schemes: Mapping[str, Scheme]) -> int:
        return compressed_tensors.Exporter(model, self.dtype).folder_bytes(schemes)


class _Packed(_Folder):
    candidates = ("binary", "ternary", "int2", "int3", "int4", "int5", "int6", "int8")

    def write(self, model: Any, weights: _Weights, path: Path, example: _Batch | None = None) -> None:
        save_packed(model, weights, path, dtype=self.dtype)
        self._write_tokenizer(path)

    def reopen(
        self, path: Path, device: torch.device, dtype: torch.dtype, offload_folder: Path | None = None
    ) -> AbstractContextManager[Opened]:
        return reopening.packed(self.source, path, device, dtype, by_block=offload_folder is not None)

    def _bytes(self, model: Any, schemes: Mapping[str, Scheme]) -> int:
        return packed.folder_bytes(model, schemes, self.dtype)


def _name_unused(model: Any, result: str) -> None:
    """Those that are mere buffers of older versions of transformers are not missed."""
    if unused := [name for name in Carrier(model).unused if not _OLD_BUFFER.search(name)]:
        warn(f"{result} cannot carry {listed(unused, 3)}, which transformers does not load.")


DESTINATIONS: dict[str, type[Destination]] = {"gguf": _Gguf, "compressed-tensors": _CompressedTensors, "qadmm": _Packed}


def default_format(source: Source) -> str:
    return "gguf" if source.task == "causal-lm" else "onnx"
