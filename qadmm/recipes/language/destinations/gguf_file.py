"""A GGUF file for llama.cpp."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import torch

from qadmm.errors import QadmmError
from qadmm.formats import gguf
from qadmm.formats.gguf.sizing import CANDIDATES
from qadmm.formats.model_folder import skeleton
from qadmm.formats.model_folder.configs import stored_config
from qadmm.grids import Grid
from qadmm.model import Target
from qadmm.recipes.language.destinations.base import Destination, Weights, name_unused
from qadmm.recipes.language.reopening import Opened

_CONTEXT = 512


class GgufDestination(Destination):
    result = "model.gguf"
    default_grid = "q4_k"  # as are llama.cpp's most used files
    candidates = ("q1_0", *CANDIDATES)  # q2_0 is slow on x86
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
            name_unused(model, "A GGUF file without a --template")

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

    def write(self, model: Any, weights: Weights, path: Path, example: Mapping[str, Any] | None = None) -> None:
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
