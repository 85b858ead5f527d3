"""The flags of `qadmm quantize`. torch is imported only once it runs."""

import logging
from pathlib import Path
from typing import Any

import click

from qadmm.errors import require
from qadmm.recipes import options

_CONFIG_KEYS = {
    "model": "model.name",
    "offload": "model.offload",
    "data": "data.path",
    "tokens": "data.tokens",
    "grid": "quantize.grid",
    "bits": "quantize.bits",
    "group_size": "quantize.group_size",
    "steps": "quantize.steps",
    "quick": "quantize.quick",
}


@click.command()
@click.argument("model", required=False)
@click.option("--data", metavar="TEXT", help="A .txt file, JSON Lines with 'text' or 'messages', or a folder of them.")
@click.option("--format", type=click.Choice(["gguf", "compressed-tensors", "qadmm"]), help="Default: gguf.")
@click.option("--grid", help="Such as q4_0, q2_k or int3. Default: q4_k for GGUF, and otherwise int4.")
@click.option("--bits", type=float, help="Choose a grid for each weight, with at most this mean.")
@options.group_size
@click.option("--steps", type=int, help="Steps of distillation after calibration. Default: 0.")
@click.option("--tokens", type=int, help="Tokens to calibrate on. Default: 65536.")
@click.option("--quick", is_flag=True, default=None, help="Calibrate faster, and less accurately.")
@click.option("--offload/--no-offload", default=None, help="Load one block at a time. Default: if the model is large.")
@click.option("--download", is_flag=True, help="Fetch MODEL from the Hugging Face hub.")
@click.option("--config", metavar="FILE", help="A TOML file. Flags override it.")
@click.option("--seed", type=int, help="Seeds the choice of passages from the text.")
@options.device
@click.option("--set", "assignments", multiple=True, metavar="KEY=VALUE", help="Set any config key.")
@options.output
def quantize(config: str | None, out: Path | None, assignments: tuple[str, ...], **given: Any) -> None:
    """Quantize a language model for llama.cpp, transformers or vLLM.

    MODEL is a transformers folder, a GGUF file or, with --download, a name on the Hugging Face hub.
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
