"""The names in a folder of ONNX files, which are optimum's."""

MODEL, ENCODER, DECODER = "model.onnx", "encoder_model.onnx", "decoder_model_merged.onnx"
BATCH, LENGTH = "batch_size", "sequence_length"
PAST, PRESENT = "past_key_values", "present"
USE_CACHE = "use_cache_branch"


def cache_names(time: str, layer: int, part: str) -> tuple[str, str]:
    """Of a layer's keys and values. `part` is "decoder" or "encoder", or empty in a model that has only a decoder."""
    stem = ".".join(filter(None, (time, str(layer), part)))
    return f"{stem}.key", f"{stem}.value"
