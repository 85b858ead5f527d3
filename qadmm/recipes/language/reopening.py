"""Opens a written transformers folder as its users will, so that the report measures the files."""

import io
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stderr
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from qadmm.errors import QadmmError, listed, require
from qadmm.recipes.language import models
from qadmm.recipes.language.source import Source, explained
from qadmm.runtime import packed_layers


@dataclass(frozen=True)
class Opened:
    """A result in the engine that it is for. It takes a batch from any device, and gives transformers' outputs."""

    engine: str
    rounds: bool
    """Whether the engine rounds more than the model that was quantized does."""
    run: Callable[..., Any]
    model: Any = None
    """What has `generate`, if the engine offers that."""
    device: torch.device | None = None
    dtype: torch.dtype = torch.float32

    def __call__(self, **batch: Any) -> Any:
        with torch.no_grad(), explained(f"The result does not run in {self.engine}"):
            return self.run(**self._moved(batch))

    def generate(self, **options: Any) -> Any:
        with explained(f"The result does not generate in {self.engine}"):
            return self.model.generate(**self._moved(options))

    def _moved(self, batch: dict[str, Any]) -> dict[str, Any]:
        tensors = {name: value for name, value in batch.items() if isinstance(value, Tensor)}
        return batch | {
            name: value.to(self.device or "cpu", self.dtype if value.is_floating_point() else value.dtype)
            for name, value in tensors.items()
        }


@contextmanager
def packed(source: Source, path: Path, device: torch.device, dtype: torch.dtype, *, by_block: bool) -> Iterator[Opened]:
    """On the kernels that it chooses by itself. With `by_block` it waits on the CPU, where it takes its packed size."""
    model = _load(source, path, dtype, models.placement(None, torch.device("cpu") if by_block else device, None))
    with models.on_device(model, device, by_block=by_block):
        rounds = any(layer.kernel not in (None, "fbgemm") for layer in packed_layers(model).values())
        yield Opened("transformers with qadmm's kernels", rounds, model, model, device, dtype)


def compressed(source: Source, path: Path, device: torch.device, dtype: torch.dtype, away: Path | None) -> Opened:
    """transformers unpacks all weights at once. Offloaded `away`, a block is unpacked only while it runs."""
    empty = models.empty_model(source, dtype) if away else None
    with explained("transformers cannot unpack the result"), redirect_stderr(io.StringIO()):  # its progress bars
        model = _load(source, path, dtype, models.placement(empty, device, away))
        if _packed_layers(model) and away is None:
            model.hf_quantizer.compressor.decompress_model(model)
            for layer in _packed_layers(model):  # FP4 comes out as bfloat16
                layer.weight.data = layer.weight.data.to(dtype)
        elif _packed_layers(model):
            model.hf_quantizer.compressor.remove_decompression_hook(model)
            _unpack_by_block(model, dtype)
    rounds = any(one.dtype in (torch.bfloat16, torch.float16) and one.dim() == 3 for one in model.parameters())  # FP4
    return Opened("transformers", rounds or dtype != torch.float32, model, model, device, dtype)


def _load(source: Source, path: Path, dtype: torch.dtype, placement: dict[str, Any]) -> Any:
    options = {"local_files_only": True, "trust_remote_code": False, "output_loading_info": True}
    with explained("transformers cannot open the result"):
        model, outcome = source.model_class.from_pretrained(path, dtype=dtype, **options, **placement)
    if lost := sorted({*outcome["missing_keys"], *(name for name, *_ in outcome["mismatched_keys"])}):
        raise QadmmError(f"transformers opens the result without its {listed(lost, 3)}.")
    return model


def _unpack_by_block(model: Any, dtype: torch.dtype) -> None:
    def unpack(block: nn.Module, _: Any = None) -> None:
        for layer in _packed_layers(block):
            vars(layer)["weight"] = _unpacked(layer).to(dtype)

    def drop(block: nn.Module, *_: Any) -> None:
        for layer in _packed_layers(block):
            del vars(layer)["weight"]

    blocks = models.blocks(model)
    inside = {module for block in blocks for module in block.modules()}
    for layer in set(_packed_layers(model)) - inside:
        unpack(layer)
    for block in blocks:
        block.register_forward_pre_hook(unpack)
        block.register_forward_hook(drop)
    models.trim_between(blocks)


def _packed_layers(module: nn.Module) -> list[Any]:
    return [layer for layer in module.modules() if hasattr(layer, "quantization_scheme")]


def _unpacked(layer: Any) -> Tensor:
    scheme = layer.quantization_scheme
    compressor = require("compressed_tensors.compressors", "language").BaseCompressor.get_value_from_registry(
        scheme.format
    )
    with require("accelerate.utils", "language").align_module_device(layer):
        return compressor.decompress(
            {name: one.data for name, one in layer._parameters.items() if one is not None}, scheme
        )["weight"]
