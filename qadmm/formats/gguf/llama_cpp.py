"""The C interface of llama.cpp, as PyPI's prebuilt xllamacpp exports it.

llama.cpp aborts its process on some faults in a file. So this module also runs as a program of its own, which serves
logits through its standard streams, and for that it imports only the standard library.
"""

import ctypes
import importlib.util
import os
import struct
import sys
from collections.abc import Sequence
from ctypes import c_bool, c_char_p, c_int32, c_void_p
from functools import cache
from pathlib import Path
from typing import Any, Self

COUNT = struct.Struct("=i")
"""The program first writes the size of the vocabulary. It then reads a count and so many int32 tokens, writes their
float32 logits, and does so again until its input ends."""


class _Parameters(ctypes.Structure):
    """Room for llama_model_params or llama_context_params, whose defaults the library fills in."""

    _fields_ = (("words", c_int32 * 128),)


class _Batch(ctypes.Structure):
    _fields_ = (("count", c_int32), *((name, c_void_p) for name in ("token", "embd", "pos", "n_seq", "seq", "logits")))


_LOG = ctypes.CFUNCTYPE(None, c_int32, c_char_p, c_void_p)
_ERROR_LEVEL = 4
_SIGNATURES: dict[str, tuple[Any, ...]] = {
    "llama_log_set": (None, _LOG, c_void_p),
    "llama_model_default_params": (_Parameters,),
    "llama_context_default_params": (_Parameters,),
    "llama_model_load_from_file": (c_void_p, c_char_p, _Parameters),
    "llama_init_from_model": (c_void_p, c_void_p, _Parameters),
    "llama_set_n_threads": (None, c_void_p, c_int32, c_int32),
    "llama_model_get_vocab": (c_void_p, c_void_p),
    "llama_vocab_n_tokens": (c_int32, c_void_p),
    "llama_get_memory": (c_void_p, c_void_p),
    "llama_memory_clear": (None, c_void_p, c_bool),
    "llama_decode": (c_int32, c_void_p, _Batch),
    "llama_get_logits": (c_void_p, c_void_p),
    "llama_free": (None, c_void_p),
    "llama_model_free": (None, c_void_p),
}
_errors: list[bytes] = []
_keep_errors = _LOG(lambda level, text, data: _errors.append(text) if level == _ERROR_LEVEL else None)


def library_file() -> Path | None:
    spec = importlib.util.find_spec("xllamacpp")
    return min(Path(spec.origin).parent.glob("xllamacpp*.so"), default=None) if spec and spec.origin else None


@cache
def load(file: Path) -> Any:
    """The library, or None if it does not export the C interface."""
    library = ctypes.CDLL(str(file))
    if not all(hasattr(library, name) for name in _SIGNATURES):
        return None
    declare(library, _SIGNATURES)
    library.llama_log_set(_keep_errors, None)
    library.llama_backend_init()
    return library


def declare(library: Any, signatures: dict[str, tuple[Any, ...]]) -> None:
    """Each signature is the type of the result, and then those of the arguments."""
    for name, (result, *arguments) in signatures.items():
        getattr(library, name).restype, getattr(library, name).argtypes = result, arguments


class LlamaContext:
    """A GGUF file in llama.cpp. Use it in a `with` block."""

    def __init__(self, library: Any, path: os.PathLike[str] | str, context: int, threads: int) -> None:
        self._c = c = library
        _errors.clear()
        self._model = c.llama_model_load_from_file(os.fsencode(path), c.llama_model_default_params())
        parameters = c.llama_context_default_params()
        parameters.words[:3] = context, context, min(context, 512)  # n_ctx, n_batch and n_ubatch
        self._context = self._model and c.llama_init_from_model(self._model, parameters)
        if not self._context:
            raise RuntimeError(b"".join(_errors[:1]).decode(errors="replace").strip() or "it gives no reason")
        c.llama_set_n_threads(self._context, threads, threads)
        self._vocabulary = c.llama_model_get_vocab(self._model)
        self.vocabulary_size: int = c.llama_vocab_n_tokens(self._vocabulary)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self._c.llama_free(self._context)
        self._c.llama_model_free(self._model)

    def decode(self, tokens: Sequence[int], go_on: bool = False) -> Any:
        """The logits of a new sequence or, with `go_on`, of the last one continued. The next call overwrites them."""
        if not go_on:
            self._c.llama_memory_clear(self._c.llama_get_memory(self._context), True)
        ids, wanted = (c_int32 * len(tokens))(*tokens), (ctypes.c_int8 * len(tokens))(*[1] * len(tokens))
        batch = _Batch(len(ids), ctypes.addressof(ids), logits=ctypes.addressof(wanted))
        if status := self._c.llama_decode(self._context, batch):
            raise RuntimeError(f"llama_decode returned {status}")
        logits = ctypes.c_float * (len(ids) * self.vocabulary_size)
        return logits.from_address(self._c.llama_get_logits(self._context))


def _serve(file: str, path: str, context: str, threads: str) -> None:
    requests, answers = sys.stdin.buffer, os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # what the library prints must not mix with the logits
    if (library := load(Path(file))) is None:
        sys.exit("this xllamacpp has no C interface")
    with LlamaContext(library, path, int(context), int(threads)) as session:
        answers.write(COUNT.pack(session.vocabulary_size))
        answers.flush()
        while count := requests.read(COUNT.size):
            answers.write(session.decode(memoryview(requests.read(4 * COUNT.unpack(count)[0])).cast("i")))
            answers.flush()


if __name__ == "__main__":
    try:
        _serve(*sys.argv[1:])
    except RuntimeError as error:
        sys.exit(str(error))
