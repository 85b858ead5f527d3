"""The flags of `qadmm quantize`. torch is imported only once it runs."""

import logging
from pathlib import Path
from typing import Any

import click

from qadmm.errors import require
from qadmm.recipes import options

_TABLES = {
    "model": ("offload", "template"),
    "data": ("column", "own_text", "tokens", "examples"),
    "quantize": ("grid", "bits", "size", "group_size", "activations", "steps", "quick"),
}
_CONFIG_KEYS = {flag: f"{table}.{flag}" for table, flags in _TABLES.items() for flag in flags}
_CONFIG_KEYS |= {"model": "model.name", "data": "data.path"}
_FORMATS = click.Choice(["gguf", "compressed-tensors", "onnx", "qadmm"], case_sensitive=False)


@click.command()
@click.argument("model", required=False)
@click.option("--data", metavar="PATH", help="Text, images or audio: a file or a folder. Optional for language models.")
@click.option("--column", metavar="NAME", help="The column of --data to read, or two for pairs: query,passage.")
@click.option("--own-text/--no-own-text", default=None, help="Mix the model's own text into --data. Default: half.")
@click.option("--format", type=_FORMATS, help="Default: gguf for a language model, and otherwise onnx.")
@click.option("--template", metavar="FILE", help="An unquantized GGUF file of MODEL, whose metadata the result keeps.")
@click.option("--grid", help="Such as q4_0, Q4_K_M, int3 or nvfp4. Default: q4_k for GGUF, int8 for ONNX, else int4.")
@click.option("--bits", type=float, help="Choose a grid for each weight, with at most this mean.")
@click.option("--size", help="Choose a grid for each weight, for a result of at most this size, such as 4GB.")
@options.group_size
@click.option("--activations", metavar="GRID", help="Such as int8-dynamic, or float. Default: float, except for ONNX.")
@click.option("--steps", type=int, help="Steps of quantization-aware distillation after calibration. Default: 0.")
@click.option("--tokens", type=int, help="Tokens to calibrate a language model on. Default: 65536.")
@click.option("--examples", type=int, help="Texts, images or recordings to calibrate any other model on.")
@click.option("--quick", is_flag=True, default=None, help="Calibrate faster, and less accurately.")
@click.option("--offload/--no-offload", default=None, help="Load one block at a time. Default: if the model is large.")
@click.option("--verify/--no-verify", default=None, help="Reopen the result, and score that. Default: do so.")
@click.option("--download", is_flag=True, help="Fetch MODEL from the Hugging Face hub.")
@click.option("--config", metavar="FILE", help="A TOML file. Flags override it.")
@click.option("--seed", type=int, help="Seeds the draw from --data, and the model's own text.")
@options.device
@click.option("--set", "assignments", multiple=True, metavar="KEY=VALUE", help="Set any config key.")
@options.output
def quantize(config: str | None, out: Path | None, assignments: tuple[str, ...], **given: Any) -> None:
    """Quantize a transformers model for llama.cpp, vLLM, onnxruntime or transformers.

    MODEL is a folder, a GGUF file or, with --download, a name on the Hugging Face hub: a language model, an embedder,
    a reranker, a classifier of text or images, an encoder-decoder or a speech recognizer.
    """
    # transformers imports every quantization package that is installed, and torchao's import logs deprecations.
    logging.getLogger("torch.utils._pytree").setLevel(logging.ERROR)
    for package in ("transformers", "accelerate"):
        require(package, "language")
    from qadmm.recipes.config_files import parse_assignment
    from qadmm.recipes.language import command

    switches = {name: given.pop(name) for name in ("resume", "overwrite", "download")}
    flags = {_CONFIG_KEYS.get(name, name): value for name, value in given.items() if value is not None}
    command.quantize(config, dict(map(parse_assignment, assignments)) | flags, out, **switches)
