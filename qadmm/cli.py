"""The command line: its commands, and one line on stderr for bad input.

`--help` must answer at once, so nothing that this file imports at the top may import torch.
"""

import warnings
from pathlib import Path
from typing import Any

import click

from qadmm import __version__
from qadmm.errors import QadmmError, is_out_of_memory
from qadmm.recipes.device_check.options import check_device
from qadmm.recipes.language.options import quantize
from qadmm.recipes.terminal import printable, say
from qadmm.recipes.vision.options import export, finetune, mnist


class _Commands(click.Group):
    def invoke(self, ctx: click.Context) -> Any:
        usual_format, warnings.formatwarning = warnings.formatwarning, _format_warning
        try:
            return super().invoke(ctx)
        except BrokenPipeError:
            raise
        except (QadmmError, OSError) as error:
            raise click.ClickException(printable(error)) from error
        except (MemoryError, RuntimeError) as error:
            if not is_out_of_memory(error):
                raise
            cause = printable(str(error).partition("\n")[0] or "an allocation failed")
            raise click.ClickException(f"Out of memory ({cause}). Try a smaller batch, input or model.") from error
        finally:
            warnings.formatwarning = usual_format


def _format_warning(message: Warning | str, *_: Any, **__: Any) -> str:
    return f"Warning: {printable(message)}\n"


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__)
def main() -> None:
    """Quantization-aware training and post-training quantization of PyTorch models, by ADMM."""


main.add_command(mnist)
main.add_command(finetune)
main.add_command(quantize)
main.add_command(export)
main.add_command(check_device)


@main.command()
@click.argument("file", type=Path)
def inspect(file: Path) -> None:
    """Show the grid, shape and bytes of each layer in a packed file."""
    from qadmm.recipes.inspection import describe_file

    say(*describe_file(file))
