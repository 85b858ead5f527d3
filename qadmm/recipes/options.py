"""The flags that several commands take, as click decorators."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

Decorator = Callable[[Any], Any]


def combined(*decorators: Decorator) -> Decorator:
    """One decorator that adds all these flags, in this order."""

    def decorate(command: Any) -> Any:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return decorate


def _group_size(text: str) -> int | str:
    return text if text == "tensor" else int(text)


group_size = click.option("--group-size", type=_group_size, metavar="N", help="Inputs per scale, or 'tensor'.")
device = click.option("--device", help="auto, cpu, cuda, cuda:1, mps, ...")
output = combined(
    click.option("--out", type=Path, metavar="DIR", help="Where results go. Default: a new folder in runs/."),
    click.option("--resume", is_flag=True, help="Go on from the last checkpoint in --out."),
    click.option("--overwrite", is_flag=True, help="Replace the results in --out."),
)
