"""Checks a model against the format, and writes the folder."""

import tempfile
import warnings
from collections.abc import Container, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from qadmm.activations import ranges_of
from qadmm.distributed import refuse_sharded
from qadmm.errors import QadmmError, listed, require, warn_user
from qadmm.files import PathLike
from qadmm.formats.compressed_tensors import vllm
from qadmm.formats.compressed_tensors.config import quantization_config
from qadmm.formats.compressed_tensors.floats import FloatFormat
from qadmm.formats.compressed_tensors.forms import Form, align_experts, form_of
from qadmm.formats.compressed_tensors.inputs import input_tensors, storable_ranges
from qadmm.formats.compressed_tensors.layers import Layers
from qadmm.formats.model_folder import (
    Carrier,
    atomic_folder,
    carry_side_files,
    side_files,
    value_of,
    whole_model,
    write_config,
    write_modules,
)
from qadmm.formats.model_folder.writing import shards_bytes, write_shards
from qadmm.model import check_finite, named_tensors
from qadmm.weights import QuantizedWeight, Scheme, check_on_grid

_SLACK = 32  # bytes, for a key that only the written config has


def export_compressed_tensors(
    model: nn.Module, weights: Mapping[str, QuantizedWeight], folder: PathLike, *, dtype: torch.dtype | None = None
) -> None:
    """Write a quantized transformers model as a folder for stock `from_pretrained`, in the format of vLLM.

    The folder gets exactly the codes and scales in `weights`. It holds integer grids, "fp8", "nvfp4" and "mxfp4".
    Binary and ternary weights take 2 bits there, and "int2" takes 3. Only linear layers and experts are packed. Any
    other quantized weight, such as an embedding or an output layer tied to it, is stored as its float values, with a
    warning. Activations may be "int8", "int8-dynamic" or "int8-dynamic-symmetric". What would keep vLLM from running
    the folder gets a warning too.

    All else is taken from the folder that the model was loaded from: the tensors' names, tensors that transformers
    does not load, config.json, and the files of the tokenizer and the processor.

    Args:
        model: A transformers model or a SentenceTransformer, on the grid. It is not changed.
        weights: From `calibrate`, `distill` or `ADMMQuantizer.finalize`. A packed model brings its own codes, so
            `{}` will do.
        folder: Created, or an earlier export in it is replaced.
        dtype: In which the folder opens. The default is the model's.

    Returns:
        Nothing.

    Raises:
        QadmmError: If `weights` do not match the model, the format cannot hold their grids or most of their layers,
            or `folder` holds a float model. Nothing is written then.

    Example:
        >>> import tempfile, torch, transformers, qadmm
        >>> sizes = dict(hidden_size=32, intermediate_size=32, num_hidden_layers=1, num_attention_heads=1)
        >>> model = transformers.LlamaForCausalLM(transformers.LlamaConfig(vocab_size=32, **sizes))
        >>> weights = qadmm.calibrate(model, [torch.randint(32, (4, 16))], {"*_proj": "int4"}, progress=False)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     qadmm.export_compressed_tensors(model, weights, folder)
        ...     transformers.AutoConfig.from_pretrained(folder).quantization_config["format"]
        'pack-quantized'
    """
    require("compressed_tensors", "language")
    refuse_sharded(model, "export_compressed_tensors")
    whole, weights = whole_model(model, weights)
    check_on_grid(named_tensors(whole), weights)
    ranges = ranges_of(whole, weights)
    weights = _own_codes(whole, weights) | dict(weights)
    if not weights:
        raise QadmmError(
            "`weights` is empty and the model is not packed. Pass what calibrate() or finalize() returned."
        )
    check_finite((name, value) for name, value in whole.named_parameters() if name not in weights)
    exporter = Exporter(whole, dtype)
    forms = exporter.forms({name: weight.scheme for name, weight in weights.items()}, weights)
    ranges = storable_ranges(ranges, forms)
    forms |= {name: replace(forms[name], activations=limits.grid) for name, limits in ranges.items()}
    exporter.warn_of_vllm(forms, [name for name in forms if (weights[name].scales < 0).any()])
    fused = {name: names for names in vllm.fused_layers(whole) for name in names}

    def tensors() -> Iterator[tuple[str, Tensor]]:
        yield from exporter.float_tensors(forms, weights)
        for name, form in forms.items():
            stored = form.encode(
                weights[name], [weights[one] for one in fused.get(name, [name]) if forms.get(one) == form]
            )
            for layer, rows in (exporter.layers.rows(name) or {}).items():
                for key, value in (stored.tensors(rows) | input_tensors(ranges.get(name))).items():
                    yield f"{layer}.{key}", value

    with atomic_folder(folder) as partial:
        write_shards(tensors(), partial)
        write_modules(model, partial)
        carry_side_files(whole, partial, Path(folder))
        exporter.write_config(forms, partial)


class Exporter:
    """One model on its way into the format. All but the writing works on the meta device too."""

    def __init__(self, model: Any, dtype: torch.dtype | None = None) -> None:
        self._model, self._carrier = model, Carrier(model, dtype)
        self.layers = Layers(self._carrier)

    def forms(
        self, schemes: Mapping[str, Scheme], weights: Mapping[str, QuantizedWeight] | None = None
    ) -> dict[str, Form]:
        """The format of each weight that is packed. Refuses what the format cannot hold."""
        forms = {}
        for name in self.layers.packable(schemes):
            scheme = schemes[name]
            ends = scheme.code_range(weights[name].codes) if weights else scheme.grid.code_range or (0, 0)
            forms[name] = form_of(name, scheme, ends)
        self.layers.check_converted(forms)
        return align_experts(self._model, forms)

    def best_left_float(self) -> dict[str, str]:
        """The layers that cannot be packed, or not for vLLM, each with the reason.

        Where they are most of the model, they are not listed, so that the refusal or the warning names them.
        """
        layers = self.layers
        names = layers.matmul_weights()
        unread = {name: "transformers cannot read it packed" for name in names if not layers.rows(name)}
        choices = [vllm.float_layers(self._model) | unread, unread]
        return next((found for found in choices if 2 * layers.in_blocks(found) < layers.in_blocks(names)), {})

    def warn_of_vllm(self, forms: Mapping[str, Form], mirrored: list[str]) -> None:
        found = list(vllm.obstacles(self._model, forms, mirrored))
        if moved := [name for name in self.layers.converted if name not in forms or name.endswith(".weight")]:
            found.append(f"{listed(moved, 2)} must be stored in another layout than the checkpoint's")
        if found:
            warn_user(f"transformers will open this folder, but vLLM will not run it: {'; '.join(found)}.")

    def float_tensors(
        self, packed: Container[str], weights: Mapping[str, QuantizedWeight] | None
    ) -> Iterator[tuple[str, Tensor]]:
        """Without `weights` they are empty. A tied one is stored under its second name only if the source did so."""
        carrier, state = self._carrier, named_tensors(self._model)
        tied = {name: state.get(first) for name, first in carrier.reopened.all_tied_weights_keys.items()}
        names = [name for name in state if name in carrier.names.keys or tied.get(name) is not state[name]]
        quantized = {id(state[name]): weight for name, weight in (weights or {}).items()}

        def value(name: str) -> Tensor:
            if weights is None:
                return torch.empty(state[name].shape, dtype=state[name].dtype, device="meta")
            own = quantized.get(id(state[name]))
            return own.dequantize(state[name].dtype) if own else value_of(self._model, name)

        names, converted = [name for name in names if name not in packed], set(self.layers.converted)
        yield from carrier.floats([name for name in names if name not in converted], value)
        yield from ((name, carrier.kept(name, value(name))) for name in names if name in converted)
        yield from carrier.unused_tensors(empty=weights is None)

    def write_config(self, forms: Mapping[str, Form], folder: Path) -> None:
        """transformers unpacks the layers at the first call of the whole model, or if so told on loading.

        sentence-transformers, and `generate` with an encoder, never make that call, and it turns FP4 into bfloat16
        whatever the model's dtype. But on loading it reads all layers by one format, and rounds no inputs.
        """
        settings, dtype = quantization_config(self._carrier, self.layers, forms), self._carrier.dtype
        is_called_in_parts = self._model.config.is_encoder_decoder or (folder / "modules.json").exists()
        has_fp4 = any(isinstance(form, FloatFormat) and form.grid != "fp8" for form in forms.values())
        if len(set(forms.values())) == 1 and not any(form.activations for form in forms.values()):
            settings |= {"dequantize": True} if is_called_in_parts or has_fp4 else {}
        elif has_fp4 and dtype != torch.bfloat16:
            warn_user("transformers runs FP4 beside other formats only in bfloat16, so the folder opens in that.")
            dtype = torch.bfloat16
        elif is_called_in_parts:
            warn_user("After transformers has opened this folder, call the whole model once, to unpack its layers.")
        write_config(self._model, folder, {"quantization_config": settings}, dtype)

    def folder_bytes(self, schemes: Mapping[str, Scheme]) -> int:
        """The size of the folder for these schemes, or a little more."""
        with warnings.catch_warnings(action="ignore"):
            forms = self.forms(schemes)
        tensors = list(self.float_tensors(forms, None))
        for name, form in forms.items():
            for layer, rows in (self.layers.rows(name) or {}).items():
                empty = form.empty_tensors(len(rows), schemes[name].layout.inputs)
                tensors += [(f"{layer}.{key}", value) for key, value in empty.items()]
        with tempfile.TemporaryDirectory() as scratch, warnings.catch_warnings(action="ignore"):
            self.write_config(forms, Path(scratch))
            files = [*Path(scratch).iterdir(), *side_files(self._model).values()]
            return shards_bytes(tensors) + _SLACK + sum(file.stat().st_size for file in files)


def _own_codes(model: nn.Module, given: Container[str]) -> dict[str, QuantizedWeight]:
    """Those that `load(packed=True)` has left in the parameters."""
    return {
        name: one.unpack() for name, one in model.named_parameters() if name not in given and hasattr(one, "unpack")
    }
