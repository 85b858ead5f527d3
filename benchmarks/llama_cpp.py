"""The C interface of llama.cpp and ggml, as PyPI's prebuilt xllamacpp exports it. The tests use this too."""

import ctypes
import importlib.util
import os
from collections.abc import Sequence
from ctypes import c_bool, c_char_p, c_int32, c_int64, c_size_t, c_void_p
from functools import cache
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from qadmm.formats.gguf.file import TYPE_IDS

MISSING = 'needs llama.cpp: pip install ".[peers]" brings it as xllamacpp'


class _Parameters(ctypes.Structure):
    """Room for llama_model_params or llama_context_params, whose defaults the library fills in."""

    _fields_ = (("words", c_int32 * 128),)


class _Batch(ctypes.Structure):
    _fields_ = (("count", c_int32), *((name, c_void_p) for name in ("token", "embd", "pos", "n_seq", "seq", "logits")))


_LOG = ctypes.CFUNCTYPE(None, c_int32, c_char_p, c_void_p)
_SIGNATURES: dict[str, tuple[Any, ...]] = {
    "ggml_quantize_chunk": (c_size_t, c_int32, c_void_p, c_void_p, c_int64, c_int64, c_int64, c_void_p),
    "ggml_row_size": (c_size_t, c_int32, c_int64),
    "llama_log_set": (None, _LOG, c_void_p),
    "llama_model_default_params": (_Parameters,),
    "llama_context_default_params": (_Parameters,),
    "llama_model_load_from_file": (c_void_p, c_char_p, _Parameters),
    "llama_init_from_model": (c_void_p, c_void_p, _Parameters),
    "llama_set_n_threads": (None, c_void_p, c_int32, c_int32),
    "llama_model_get_vocab": (c_void_p, c_void_p),
    "llama_model_chat_template": (c_char_p, c_void_p, c_char_p),
    "llama_vocab_n_tokens": (c_int32, c_void_p),
    "llama_vocab_is_eog": (c_bool, c_void_p, c_int32),
    "llama_tokenize": (c_int32, c_void_p, c_char_p, c_int32, c_void_p, c_int32, c_bool, c_bool),
    "llama_token_to_piece": (c_int32, c_void_p, c_int32, c_char_p, c_int32, c_int32, c_bool),
    "llama_get_memory": (c_void_p, c_void_p),
    "llama_memory_clear": (None, c_void_p, c_bool),
    "llama_decode": (c_int32, c_void_p, _Batch),
    "llama_get_logits": (c_void_p, c_void_p),
    "llama_free": (None, c_void_p),
    "llama_model_free": (None, c_void_p),
}
_log: list[bytes] = []
_keep_log = _LOG(lambda level, text, data: _log.append(text))


@cache
def library() -> Any:
    """The loaded library, or None if it is not installed or does not export the C interface."""
    spec = importlib.util.find_spec("xllamacpp")
    files = sorted(Path(spec.origin).parent.glob("xllamacpp*.so")) if spec and spec.origin else []
    loaded = ctypes.CDLL(str(files[0])) if files else None
    if loaded is None or not all(hasattr(loaded, name) for name in _SIGNATURES):
        return None
    for name, (result, *arguments) in _SIGNATURES.items():
        getattr(loaded, name).restype, getattr(loaded, name).argtypes = result, arguments
    loaded.llama_log_set(_keep_log, None)
    loaded.llama_backend_init()
    return loaded


def dequantize(data: Tensor, name: str, inputs: int) -> Tensor:
    """ggml's values for [rows, bytes] of the block type `name`."""
    assert data.shape[1] == library().ggml_row_size(TYPE_IDS[name], inputs)
    data, values = data.contiguous(), torch.empty(len(data), inputs)
    function = getattr(library(), "dequantize_row_" + name.replace("_k", "_K"))
    function(c_void_p(data.data_ptr()), c_void_p(values.data_ptr()), c_int64(values.numel()))
    return values


def quantize(matrix: Tensor, name: str, importance: Tensor | None = None) -> Tensor:
    """[rows, bytes] from the function that llama-quantize calls for each tensor. `importance` is by input."""
    matrix, kind = matrix.detach().float().contiguous(), TYPE_IDS[name]
    importance = None if importance is None else importance.float().contiguous()
    data = torch.empty(len(matrix), library().ggml_row_size(kind, matrix.shape[1]), dtype=torch.uint8)
    pointer = None if importance is None else importance.data_ptr()
    library().ggml_quantize_chunk(kind, matrix.data_ptr(), data.data_ptr(), 0, *matrix.shape, pointer)
    return data


class Model:
    """A GGUF file in llama.cpp, on one thread. Use it in a `with` block."""

    def __init__(self, path: os.PathLike[str] | str, context: int = 512) -> None:
        self._c = c = library()
        _log.clear()
        self._model = c.llama_model_load_from_file(os.fsencode(path), c.llama_model_default_params())
        if not self._model:
            raise RuntimeError(f"llama.cpp cannot load {path}: {b''.join(_log[-4:]).decode(errors='replace')}")
        parameters = c.llama_context_default_params()
        parameters.words[:3] = context, context, min(context, 512)  # n_ctx, n_batch and n_ubatch
        self._context = c.llama_init_from_model(self._model, parameters)
        c.llama_set_n_threads(self._context, 1, 1)
        self._vocabulary = c.llama_model_get_vocab(self._model)

    def __enter__(self) -> "Model":
        return self

    def __exit__(self, *error: object) -> None:
        self._c.llama_free(self._context)
        self._c.llama_model_free(self._model)

    def tokenize(self, text: str, add_special: bool = True) -> list[int]:
        data = text.encode()
        tokens = (c_int32 * (3 * len(data) + 8))()
        return tokens[
            : self._c.llama_tokenize(self._vocabulary, data, len(data), tokens, len(tokens), add_special, True)
        ]

    def printed(self, tokens: Sequence[int]) -> str:
        """The text that generating these tokens shows."""
        piece, text = ctypes.create_string_buffer(1024), b""
        for token in tokens:
            count = self._c.llama_token_to_piece(self._vocabulary, token, piece, len(piece), 0, False)
            text += piece.raw[:count]
        return text.decode(errors="replace")

    def ends_generation(self, token: int) -> bool:
        return self._c.llama_vocab_is_eog(self._vocabulary, token)

    def chat_template(self, name: str | None = None) -> str | None:
        template = self._c.llama_model_chat_template(self._model, name and name.encode())
        return template and template.decode()

    def logits(self, tokens: Sequence[int], go_on: bool = False) -> Tensor:
        """[tokens, vocabulary] logits of a new sequence or, with `go_on`, of the last one continued."""
        if not go_on:
            self._c.llama_memory_clear(self._c.llama_get_memory(self._context), True)
        ids, wanted = torch.tensor(tokens, dtype=torch.int32), torch.ones(len(tokens), dtype=torch.int8)
        if status := self._c.llama_decode(self._context, _Batch(len(ids), ids.data_ptr(), logits=wanted.data_ptr())):
            raise RuntimeError(f"llama_decode returned {status}.")
        logits = torch.empty(len(ids), self._c.llama_vocab_n_tokens(self._vocabulary))
        ctypes.memmove(logits.data_ptr(), self._c.llama_get_logits(self._context), logits.nbytes)
        return logits
