"""Models of several shapes, and the types that the real llama-quantize gives their tensors in each mix.

To record those anew, with llama-quantize on the PATH: python -m tests.formats.gguf.mixed
"""

import json
import lzma
import re
import struct
import subprocess
import tempfile
from pathlib import Path

import torch

from qadmm.formats.gguf import file, template_for
from qadmm.formats.gguf.mixes import ALL_MIXES
from tests.formats.gguf import converted, tiny

RECORD = converted.FOLDER / "llama-quantize.json.xz"
SHAPES = {
    "shared heads": ("Llama", {"layers": 17, "num_key_value_heads": 1}),
    "tied, odd rows": ("Llama", {"layers": 8, "intermediate_size": 288, "tie_word_embeddings": True}),
    "narrow": ("Qwen3", {"layers": 3, "width": 64}),
    "70B": ("Llama", {"layers": 80}),
    "eight experts": ("Mixtral", {"layers": 9, "num_local_experts": 8}),
    "recurrent": (
        "Qwen3_5MoeText",
        tiny.QWEN35 | tiny.QWEN35_EXPERTS | {"layers": 8, "layer_types": None, "moe_intermediate_size": 256},
    ),
    "gpt2": ("GPT2", {"layers": 6, "bos_token_id": 1, "eos_token_id": 2}),
}


def template(shape):
    family, settings = SHAPES[shape]
    with torch.device("meta"):
        model = tiny.model(family, **{"width": 256} | settings)
    return template_for(model, converted.tokenizer(), dtype=torch.float16)


def recorded():
    return json.loads(lzma.decompress(RECORD.read_bytes()))


def _real_types(folder, mix):
    command = ["llama-quantize", "--dry-run", "--imatrix", folder / "imatrix.dat", folder / "model.gguf", mix]
    log = subprocess.run(command, capture_output=True, text=True, errors="replace", check=True).stderr
    return {name: kind.lower() for name, kind in re.findall(r"\] (\S+) +- \[.*MiB \((\w+)\)", log)}


def _record(shape, folder):
    """A dry run reads no tensor and no importance, but the rules depend on there being an importance matrix."""
    empty = template(shape).contents(lambda slot: (slot.float_type, lambda: _zeros(slot)))
    file.write(empty, folder / "model.gguf")
    (folder / "imatrix.dat").write_bytes(struct.pack("<ii1siif", 1, 1, b"x", 1, 1, 1.0))
    return {mix: _real_types(folder, mix) for mix in ALL_MIXES}


def _zeros(slot):
    return torch.zeros(slot.shape, dtype=getattr(torch, slot.float_type))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        RECORD.write_bytes(lzma.compress(json.dumps({one: _record(one, Path(scratch)) for one in SHAPES}).encode()))
