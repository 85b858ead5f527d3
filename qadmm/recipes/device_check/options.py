"""The command's flags. This file must not import torch."""

import click

from qadmm.recipes import options


@click.command("check-device")
@options.device
@click.option("--quick", is_flag=True, help="Time small layers, and compile nothing.")
def check_device(device: str | None, quick: bool) -> None:
    """Check and time training, calibration and inference on a GPU or another device.

    Under torchrun it also checks DDP and FSDP2. It exits with 1 if a check fails.
    """
    from qadmm.recipes.device_check.command import run

    if not run(device or "auto", quick):
        raise SystemExit(1)
