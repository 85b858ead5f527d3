"""A transformers decoder as a graph that takes and returns its key-value cache, under the names that optimum uses."""

import inspect
from collections.abc import Iterator, Mapping
from typing import Any

import torch
from onnxscript import ir
from torch import Tensor
from transformers import cache_utils
from transformers.modeling_outputs import BaseModelOutput

from qadmm.errors import QadmmError
from qadmm.formats.onnx.cross_attention import reuse_cross_attention
from qadmm.formats.onnx.graphs import Export
from qadmm.formats.onnx.layout import BATCH, LENGTH, PAST, PRESENT, cache_names
from qadmm.model.running import evaluating

_ROWS, _NEW, _OLD = 2, 3, 5  # the example's batch and its tokens. Tracing would take a size of 0 or 1 for a constant
_PLAIN_LAYERS = cache_utils.DynamicLayer, cache_utils.DynamicSlidingWindowLayer
_PAST_AXES = {0: BATCH, 2: "past_sequence_length"}


def has_plain_cache(model: Any) -> bool:
    """Whether a causal model keeps only keys and values, and no recurrent state."""
    with evaluating(model):
        cache = getattr(model(input_ids=_tokens(model), use_cache=True), "cache", None)
    layers: list[Any] = cache.layers if type(cache) is cache_utils.DynamicCache else []
    return bool(layers) and all(type(layer) in _PLAIN_LAYERS and layer.is_initialized for layer in layers)


def causal_graph(export: Export, model: Any) -> ir.Model:
    tokens = _tokens(model)
    with evaluating(model):
        past = _example_past(_causal_step(model, input_ids=tokens), "")
    inputs = {"input_ids": tokens, "attention_mask": tokens.new_ones(_ROWS, _OLD + _NEW)}
    if "position_ids" in inspect.signature(model.forward).parameters:
        inputs["position_ids"] = tokens + torch.arange(_OLD, _OLD + _NEW, device=tokens.device)
    axes = [{0: BATCH, 1: "total_sequence_length" if name == "attention_mask" else LENGTH} for name in inputs]
    return export.graph(inputs | past, axes + [_PAST_AXES] * len(past), _causal_step)


def seq2seq_graph(export: Export, model: Any, example: Mapping[str, Tensor]) -> ir.Model:
    """The decoder of an encoder-decoder. `example` is for its encoder."""
    with evaluating(model):
        states = encode(model, **example)["last_hidden_state"]
        inputs = {"input_ids": _tokens(model)[: len(states)], "encoder_hidden_states": states}
        if "attention_mask" in example:
            inputs["encoder_attention_mask"] = example["attention_mask"]
        past = _example_past(_seq2seq_step(model, **inputs), "decoder")
    # A speech encoder shortens its input, so the mask's length need not be that of the states.
    lengths = {"input_ids": "decoder_sequence_length", "encoder_hidden_states": "encoder_sequence_length"}
    axes = [{0: BATCH, 1: lengths.get(name, LENGTH)} for name in inputs]
    decoder = export.graph(inputs | past, axes + [_PAST_AXES] * len(past), _seq2seq_step)
    reuse_cross_attention(decoder.graph)
    return decoder


def encode(model: Any, **inputs: Tensor) -> dict[str, Tensor]:
    return {"last_hidden_state": model.get_encoder()(**inputs, return_dict=True).last_hidden_state}


def _causal_step(model: Any, **inputs: Tensor) -> dict[str, Tensor]:
    cache = _take_cache(inputs, "")
    logits = model(**inputs, cache=cache, use_cache=True, return_dict=True).logits
    return {"logits": logits, **dict(_entries(cache, ""))}


def _seq2seq_step(model: Any, **inputs: Tensor) -> dict[str, Tensor]:
    own, cross = _take_cache(inputs, "decoder"), cache_utils.DynamicCache()
    mask = {"attention_mask": inputs["encoder_attention_mask"]} if "encoder_attention_mask" in inputs else {}
    logits = model(
        decoder_input_ids=inputs["input_ids"],
        encoder_outputs=BaseModelOutput(last_hidden_state=inputs["encoder_hidden_states"]),
        cache=cache_utils.EncoderDecoderCache(own, cross),
        use_cache=True,
        return_dict=True,
        **mask,
    ).logits
    if not own.layers or len(own.layers) != len(cross.layers):
        raise QadmmError(f"{type(model).__name__} does not keep keys and values for each layer, as ONNX decoders do.")
    entries = dict(_entries(own, "decoder")) | dict(_entries(cross, "encoder"))
    return {"logits": logits} | dict(sorted(entries.items(), key=lambda entry: int(entry[0].split(".")[1])))


def _take_cache(inputs: dict[str, Tensor], part: str) -> Any:
    """Move the past out of `inputs`. No layer of this cache slides: the model's mask still keeps to the window."""
    cache = cache_utils.DynamicCache()
    while (names := cache_names(PAST, len(cache.layers), part))[0] in inputs:
        cache.update(inputs.pop(names[0]), inputs.pop(names[1]), len(cache.layers))
    return cache


def _entries(cache: Any, part: str) -> Iterator[tuple[str, Tensor]]:
    for index, layer in enumerate(cache.layers):
        yield from zip(cache_names(PRESENT, index, part), (layer.keys, layer.values), strict=True)


def _example_past(outputs: Mapping[str, Tensor], part: str) -> dict[str, Tensor]:
    return {
        PAST + name.removeprefix(PRESENT): one.new_zeros(*one.shape[:2], _OLD, one.shape[3])
        for name, one in outputs.items()
        if name.startswith(PRESENT) and part in name
    }


def _tokens(model: Any) -> Tensor:
    return torch.zeros(_ROWS, _NEW, dtype=torch.long, device=model.device)
