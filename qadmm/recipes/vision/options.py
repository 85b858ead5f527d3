"""The flags of `qadmm mnist`, `qadmm finetune` and `qadmm export`. torch is imported only once a command runs."""

from pathlib import Path
from typing import Any

import click

from qadmm.recipes import options

_CONFIG_KEYS = {
    "data": "data.path",
    "model": "model.name",
    "checkpoint": "model.checkpoint",
    "checkpoint_key": "model.checkpoint_key",
    "new_head": "model.new_head",
    "bits": "quantize.bits",
    "grid": "quantize.grid",
    "activations": "quantize.activations",
    "group_size": "quantize.group_size",
    "method": "quantize.method",
    "epochs": "train.epochs",
    "lr": "train.learning_rate",
    "batch_size": "train.batch_size",
    "pretrain_epochs": "pretrain.epochs",
    "distill": "distill.enabled",
    "steps": "distill.steps",
}

_training = options.combined(
    click.option("--data", metavar="DIR", help="Image folders, IDX files or CIFAR's batches."),
    click.option("--config", metavar="FILE", help="A TOML file or a shipped config's name. Flags override it."),
    click.option("--grid", help="sign, binary, ternary or int2 to int8."),
    click.option("--activations", metavar="GRID", help="Quantize them too: binary, ternary or int2 to int8."),
    click.option("--bits", type=float, help="Plan a grid for each weight, with this many bits on average."),
    options.group_size,
    click.option("--method", help="proximal, admm-q, admm-r, admm-s, pgd, gd-proj or binary-connect."),
    click.option("--epochs", type=float, help="Epochs of quantized training."),
    click.option("--lr", type=float, help="Learning rate of quantized training."),
    click.option("--batch-size", type=int, help="Images per step of quantized training, over all processes."),
    click.option("--pretrain-epochs", type=float, help="Epochs of float training first."),
    click.option("--seed", type=int, help="Seeds the weights, batches, augmentation and dropout."),
    options.device,
    click.option("--set", "assignments", multiple=True, metavar="KEY=VALUE", help="Set any config key."),
    options.output,
)


@click.command()
@_training
@click.option("--download", is_flag=True, help="Fetch all of MNIST through torchvision, into --data or ./data.")
def mnist(**given: Any) -> None:
    """Train, binarize, save and reload an MNIST classifier.

    With no arguments it uses the sample of MNIST that ships with qadmm, and no network.
    """
    _train("mnist", **given)


@click.command()
@click.option(
    "--model",
    metavar="NAME",
    help="mlp, resnet20 to resnet110, a torchvision, timm or hub name, a Hugging Face folder, or FILE.py:FUNCTION.",
)
@click.option("--download", is_flag=True, help="Fetch a --model that is not in the Hugging Face hub's cache.")
@click.option("--checkpoint", metavar="PATH", help="The pretrained weights: a file, an index of shards, or a folder.")
@click.option("--checkpoint-key", metavar="KEY", help="Which copy to take if the checkpoint has several, such as ema.")
@click.option("--new-head", is_flag=True, default=None, help="Replace the last layer by one for the data's classes.")
@click.option("--distill", is_flag=True, default=None, help="Learn from the float model. The images need no classes.")
@click.option("--steps", type=int, help="Distill for so many steps, in place of --epochs.")
@_training
def finetune(**given: Any) -> None:
    """Calibrate, train and save a pretrained image classifier."""
    _train("finetune", **given)


def _shape(text: str) -> tuple[int, ...]:
    return tuple(click.IntRange(1)(int(part)) for part in text.replace("x", ",").split(","))


@click.command()
@click.argument("file", type=Path)
@click.option("--out", type=Path, metavar="FILE", help="The ONNX file. Default: FILE with the suffix .onnx.")
@click.option("--model", "name", metavar="NAME", help="As in finetune. A file that a command wrote knows its own.")
@click.option("--input-shape", type=_shape, metavar="C,H,W", help="The shape of one input, without the batch.")
@click.option("--overwrite", is_flag=True, help="Replace an existing ONNX file.")
@click.option("--exact", is_flag=True, help="Keep activations in float32, which is slower in onnxruntime.")
def export(file: Path, **given: Any) -> None:
    """Write a packed file as ONNX with low-bit weights."""
    from qadmm.recipes.vision.export import export

    export(file, **given)


def _train(command: str, config: str | None, out: Path | None, assignments: tuple[str, ...], **given: Any) -> None:
    from qadmm.recipes.config_files import parse_assignment
    from qadmm.recipes.vision import commands

    switches = {name: given.pop(name, False) for name in ("resume", "overwrite", "download")}
    flags = {_CONFIG_KEYS.get(name, name): value for name, value in given.items() if value is not None}
    commands.train(command, config, dict(map(parse_assignment, assignments)) | flags, out, **switches)
