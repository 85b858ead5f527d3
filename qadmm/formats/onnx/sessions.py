"""Runs a folder of ONNX files in onnxruntime, behind the interface of the transformers model that it came from."""

import functools
import inspect
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from qadmm.errors import QadmmError, listed, require
from qadmm.files import PathLike
from qadmm.formats import model_folder
from qadmm.formats.onnx.layout import DECODER, ENCODER, MODEL, PAST, PRESENT, USE_CACHE, cache_names
from qadmm.formats.onnxruntime import import_onnxruntime

_DTYPES = {"tensor(float)": torch.float32, "tensor(int64)": torch.int64, "tensor(int32)": torch.int32}


class GraphSession:
    """One file on the CPU. It takes and returns tensors by name, and passes over inputs that it does not have."""

    def __init__(self, path: Path, threads: int | None = None) -> None:
        runtime = import_onnxruntime() or require("onnxruntime", "onnx")
        options = runtime.SessionOptions()
        options.log_severity_level, options.intra_op_num_threads = 4, threads or torch.get_num_threads()
        try:
            self._session = runtime.InferenceSession(path, options, ["CPUExecutionProvider"])
        except Exception as error:  # onnxruntime's errors have no common class
            raise QadmmError(f"onnxruntime cannot open {path}: {str(error).splitlines()[0]}") from error
        self._path, self.inputs = path, {item.name: item for item in self._session.get_inputs()}

    def __call__(self, inputs: Mapping[str, Any]) -> dict[str, Tensor]:
        if missing := [name for name in self.inputs if inputs.get(name) is None]:
            raise QadmmError(f"{self._path.name} needs the input {listed(missing)}.")
        arrays = {name: inputs[name].to(_DTYPES.get(one.type)).numpy(force=True) for name, one in self.inputs.items()}
        outputs = zip(self._session.get_outputs(), self._session.run(None, arrays), strict=True)
        return {item.name: torch.from_numpy(array) for item, array in outputs}


class OnnxModel:
    """What `open_onnx_folder` returns. Call it as the transformers model; its results are on the CPU."""

    def __init__(self, folder: Path, threads: int | None) -> None:
        self._folder, self._transformers = folder, require("transformers", "language")
        self._encoder = GraphSession(folder / ENCODER, threads) if (folder / ENCODER).exists() else None
        self._main = GraphSession(folder / (DECODER if self._encoder else MODEL), threads)
        self._pasts = {name: item.shape for name, item in self._main.inputs.items() if name.startswith(PAST)}

    @functools.cached_property
    def config(self) -> Any:
        return self._transformers.AutoConfig.from_pretrained(self._folder, local_files_only=True)

    def __call__(self, **batch: Any) -> Any:
        cache = batch.get("cache", batch.get("past_key_values"))
        inputs = self._decoder_inputs(batch) if self._encoder else self._text_inputs(batch, cache)
        outputs = self._main(inputs | self._read_cache(cache, inputs))
        results: dict[str, Any] = {name: one for name, one in outputs.items() if not name.startswith(PRESENT)}
        if self._pasts and cache is not None:
            _extend_cache(cache, outputs, inputs["input_ids"].shape[1])
            results["cache"] = cache
        return self._transformers.utils.ModelOutput(results)

    def generate(self, *args: Any, **options: Any) -> Any:
        """transformers' own `generate`, with the folder's generation config."""
        defaults: dict[str, Any] = {"use_cache": bool(self._pasts)}
        needs_cache = options.get("use_cache", True) and "past_key_values" not in options
        if self._pasts and needs_cache and not self._encoder:
            # The graph takes the whole past, also in layers with a sliding window.
            defaults["cache"] = self._transformers.DynamicCache()
        return self._generator.generate(*args, **defaults | options)

    @functools.cached_property
    def _generator(self) -> Any:
        """The model's own class, for its rules of generation, without weights and with the files behind `forward`."""
        kind = getattr(self._transformers, self.config.architectures[0])
        model = model_folder.skeleton(kind, self.config, torch.float32)
        if not model.can_generate():
            raise QadmmError(f"{kind.__name__} does not generate.")
        model.__class__ = type(kind.__name__, (kind,), {"device": torch.device("cpu")})
        if (self._folder / "generation_config.json").exists():
            model.generation_config = self._transformers.GenerationConfig.from_pretrained(self._folder)
        model.generation_config.cache_implementation = None
        if self._encoder:
            _divert(model.get_encoder(), lambda **batch: self._encode(batch))
        _divert(model, self)
        return model

    def _encode(self, batch: Mapping[str, Any]) -> Any:
        assert self._encoder is not None
        return self._transformers.modeling_outputs.BaseModelOutput(**self._encoder(_with_mask(batch)))

    def _decoder_inputs(self, batch: Mapping[str, Any]) -> dict[str, Any]:
        encoded = batch.get("encoder_outputs") or self._encode(batch)
        states, mask = encoded[0], batch.get("attention_mask")
        if batch.get("decoder_input_ids") is None:
            raise QadmmError("An encoder-decoder needs decoder_input_ids. To write text, call generate().")
        mask = torch.ones(states.shape[:2], dtype=torch.long) if mask is None else mask
        return {
            "input_ids": batch["decoder_input_ids"],
            "encoder_hidden_states": states,
            "encoder_attention_mask": mask,
        }

    def _text_inputs(self, batch: Mapping[str, Any], cache: Any) -> dict[str, Any]:
        """The batch, with the defaults of what transformers lets a caller leave out."""
        if (tokens := batch.get("input_ids")) is None:
            return dict(batch)
        seen = cache.get_seq_length() if self._pasts and cache is not None else 0
        positions = torch.arange(seen, seen + tokens.shape[1]).expand_as(tokens)
        defaults = {"position_ids": positions} if self._pasts else {}
        return defaults | _with_mask(batch, seen)

    def _read_cache(self, cache: Any, inputs: Mapping[str, Any]) -> dict[str, Tensor]:
        if not self._pasts:
            return {}
        if cache is None or not cache.get_seq_length():
            rows = len(inputs["input_ids"])
            empty = {name: torch.zeros(rows, shape[1], 0, shape[3]) for name, shape in self._pasts.items()}
            return empty | {USE_CACHE: torch.tensor([False])}
        tensors = {USE_CACHE: torch.tensor([True])}
        for part, layers in _parts(cache).items():
            for index, layer in enumerate(layers.layers):
                tensors |= zip(cache_names(PAST, index, part), (layer.keys, layer.values), strict=True)
        return tensors


def open_onnx_folder(folder: PathLike, threads: int | None = None) -> OnnxModel:
    """Open what `export_onnx_folder` wrote, in onnxruntime on the CPU, by default with as many threads as torch has."""
    if not any(Path(folder, name).is_file() for name in (MODEL, ENCODER)):
        raise QadmmError(f"{folder} holds neither {MODEL} nor {ENCODER}.")
    return OnnxModel(Path(folder), threads)


def _with_mask(batch: Mapping[str, Any], seen: int = 0) -> dict[str, Any]:
    given = {name: one for name, one in batch.items() if one is not None}
    if (tokens := given.get("input_ids")) is None:
        return given
    mask = tokens.new_ones(len(tokens), seen + tokens.shape[1])
    return {"attention_mask": mask, "token_type_ids": torch.zeros_like(tokens)} | given


def _parts(cache: Any) -> dict[str, Any]:
    if hasattr(cache, "cross_attention_cache"):
        return {"decoder": cache.self_attention_cache, "encoder": cache.cross_attention_cache}
    return {"": cache}


def _extend_cache(cache: Any, outputs: Mapping[str, Tensor], new: int) -> None:
    """The graph returns the decoder's past with the new tokens, and the encoder's only on the first step."""
    for part, layers in _parts(cache).items():
        index = 0
        while (names := cache_names(PRESENT, index, part))[0] in outputs and outputs[names[0]].numel():
            keys, values = (outputs[name] if part == "encoder" else outputs[name][:, :, -new:] for name in names)
            layers.update(keys, values, index)
            index += 1


def _divert(module: Any, function: Callable[..., Any]) -> None:
    """Replace `forward`. The signature stays, since `generate` reads from it which arguments to pass."""
    signature = inspect.signature(module.forward)

    def forward(*args: Any, **kwargs: Any) -> Any:
        return function(**dict(zip(signature.parameters, args, strict=False)), **kwargs)

    module.forward = functools.update_wrapper(forward, module.forward)
