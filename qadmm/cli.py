"""The command line: argument parsing, and one line on stderr for bad input."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from qadmm.errors import QadmmError
from qadmm.recipes import commands, report
from qadmm.recipes.config import parse_assignment

_CONFIG_KEYS = {
    "data": "data.path",
    "model": "model.name",
    "checkpoint": "model.checkpoint",
    "grid": "quantize.grid",
    "group_size": "quantize.group_size",
    "method": "quantize.method",
    "epochs": "train.epochs",
    "lr": "train.learning_rate",
    "batch_size": "train.batch_size",
    "pretrain_epochs": "pretrain.epochs",
}


class _Commands(click.Group):
    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except (QadmmError, OSError) as error:
            if isinstance(error, BrokenPipeError):
                raise
            raise click.ClickException(str(error)) from error


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="qadmm")
def main() -> None:
    """Binary, ternary and low-bit PyTorch weights by ADMM."""


def _group_size(text: str) -> int | str:
    return text if text == "tensor" else int(text)


def _shape(text: str) -> tuple[int, ...]:
    return tuple(click.IntRange(1)(int(part)) for part in text.replace("x", ",").split(","))


def _training_options(command: Callable[..., None]) -> Callable[..., None]:
    options = [
        click.option("--data", metavar="DIR", help="IDX files or image folders."),
        click.option("--config", metavar="FILE", help="A TOML file or a shipped config's name. Flags override it."),
        click.option("--out", type=Path, metavar="DIR", help="Where results go. Default: a new folder in runs/."),
        click.option("--grid", help="sign, binary, ternary or int2 to int8."),
        click.option("--group-size", type=_group_size, metavar="N", help="Inputs per scale, or 'tensor'."),
        click.option("--method", help="proximal, admm-q, admm-r, admm-s, pgd, gd-proj or binary-connect."),
        click.option("--epochs", type=float, help="Epochs of quantized training."),
        click.option("--lr", type=float, help="Learning rate of quantized training."),
        click.option("--batch-size", type=int, help="Images per step of quantized training, over all processes."),
        click.option("--seed", type=int, help="Seeds the weights, batches, augmentation and dropout."),
        click.option("--device", help="auto, cpu, cuda, cuda:1, mps, ..."),
        click.option("--set", "assignments", multiple=True, metavar="KEY=VALUE", help="Set any config key."),
        click.option("--resume", is_flag=True, help="Go on from the last checkpoint in --out."),
        click.option("--overwrite", is_flag=True, help="Replace the results in --out."),
    ]
    for option in reversed(options):
        command = option(command)
    return command


def _train(command: str, config: str | None, out: Path | None, assignments: tuple[str, ...], **given: Any) -> None:
    switches = {name: given.pop(name, False) for name in ("resume", "overwrite", "download")}
    flags = {_CONFIG_KEYS.get(name, name): value for name, value in given.items() if value is not None}
    commands.train(command, config, dict(map(parse_assignment, assignments)) | flags, out, **switches)


@main.command()
@_training_options
@click.option("--pretrain-epochs", type=float, help="Epochs of float training first.")
@click.option("--download", is_flag=True, help="Fetch all of MNIST through torchvision, into --data or ./data.")
def mnist(**options: Any) -> None:
    """Train, binarize, save and reload an MNIST classifier.

    With no arguments it uses the sample of MNIST that ships with qadmm, and no network.
    """
    _train("mnist", **options)


@main.command()
@click.option("--model", metavar="NAME", help="mlp, resnet20 to resnet110, a torchvision name, or FILE.py:FUNCTION.")
@click.option("--checkpoint", metavar="FILE", help="The model's pretrained weights.")
@_training_options
def finetune(**options: Any) -> None:
    """Calibrate, train and save a pretrained image classifier."""
    _train("finetune", **options)


@main.command()
@click.argument("file", type=Path)
def inspect(file: Path) -> None:
    """Show the grid, shape and bytes of each layer in a packed file."""
    click.echo(report.describe_file(file))


@main.command()
@click.argument("file", type=Path)
@click.option("--out", type=Path, metavar="FILE", help="The ONNX file. Default: FILE with the suffix .onnx.")
@click.option("--model", "name", metavar="NAME", help="As in finetune. A file that a command wrote knows its own.")
@click.option("--input-shape", type=_shape, metavar="C,H,W", help="The shape of one input, without the batch.")
@click.option("--overwrite", is_flag=True, help="Replace an existing ONNX file.")
@click.option("--exact", is_flag=True, help="Keep activations in float32, which is slower in onnxruntime.")
def export(file: Path, **options: Any) -> None:
    """Write a packed file as ONNX with low-bit weights."""
    commands.export(file, **options)
