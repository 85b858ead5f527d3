"""ggml's quantizers, and llama.cpp's tokenizer and logits, from PyPI's xllamacpp. The tests use this too."""

import ctypes
import os
import shutil
import subprocess
from collections.abc import Sequence
from ctypes import c_bool, c_char_p, c_int32, c_int64, c_size_t, c_void_p
from functools import cache
from typing import Any

import torch
from torch import Tensor

from qadmm.formats.gguf import llama_cpp
from qadmm.formats.gguf.tensor_types import TYPE_IDS

MISSING = 'needs llama.cpp: pip install ".[peers]" brings it as xllamacpp'


_SIGNATURES: dict[str, tuple[Any, ...]] = {
    "ggml_quantize_chunk": (c_size_t, c_int32, c_void_p, c_void_p, c_int64, c_int64, c_int64, c_void_p),
    "ggml_row_size": (c_size_t, c_int32, c_int64),
    "llama_model_chat_template": (c_char_p, c_void_p, c_char_p),
    "llama_vocab_is_eog": (c_bool, c_void_p, c_int32),
    "llama_tokenize": (c_int32, c_void_p, c_char_p, c_int32, c_void_p, c_int32, c_bool, c_bool),
    "llama_token_to_piece": (c_int32, c_void_p, c_int32, c_char_p, c_int32, c_int32, c_bool),
}


@cache
def library() -> Any:
    """The loaded library, or None if it is not installed or does not export the C interface."""
    file = llama_cpp.library_file()
    if loaded := file and llama_cpp.load(file):
        llama_cpp.declare(loaded, _SIGNATURES)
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


def run(program: str, *arguments) -> None:
    """One of llama.cpp's tools."""
    if shutil.which(program) is None:
        raise SystemExit(f"This needs {program} on the PATH. conda-forge's llama.cpp has it.")
    line = [program, *map(str, arguments)]
    done = subprocess.run(line, capture_output=True, text=True, errors="replace", check=False)
    if done.returncode:
        raise SystemExit(f"{program} failed:\n{done.stderr[-1000:]}")


def importance_matrix(model, text, out, context: int) -> None:
    sizes = "-c", context, "-b", context, "-t", torch.get_num_threads()
    run("llama-imatrix", "-m", model, "-f", text, "-o", out, *sizes, "--parse-special", "--no-ppl")


class Model(llama_cpp.LlamaContext):
    """A GGUF file in llama.cpp, on one thread of this process. Use it in a `with` block."""

    def __init__(self, path: os.PathLike[str] | str, context: int = 512) -> None:
        super().__init__(library(), path, context, 1)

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
        return torch.frombuffer(self.decode(tokens, go_on), dtype=torch.float32).view(len(tokens), -1).clone()
