"""Runs the commands as a user types them, on small folders of images."""

import json
from pathlib import Path

import numpy as np
from click.testing import CliRunner
from PIL import Image

from qadmm.cli import main

RELEASED = Path(__file__).parent / "released"
NO_TRAINING = ["--epochs", 0, "--set", "quantize.calibration_images=0", "--set", "quantize.refresh_images=0"]


def run(*arguments):
    result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.output


def error(*arguments):
    """The one line that ends a failed command."""
    result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code != 0 and result.stderr.count("Error:") == 1, result.output
    assert result.stderr.splitlines()[-1].startswith("Error:")
    return result.stderr


def report(folder):
    return json.loads(Path(folder, "report.json").read_text())


def write_images(root, *folders, count=3, size=(8, 8)):
    """Noisy images in each folder, whose colour depends on the last letter of the folder's name."""
    random = np.random.RandomState(0)
    for folder in folders:
        Path(root, folder).mkdir(parents=True, exist_ok=True)
        for number in range(count):
            pixels = random.randint(0, 60, (*size, 3)) + 190 * (np.arange(3) == ord(folder[-1]) % 3)
            Image.fromarray(pixels.astype(np.uint8)).save(Path(root, folder, f"{number}.png"))


def write_splits(root, classes="abc", **options):
    write_images(root, *(f"{split}/{name}" for split in ("train", "test") for name in classes), **options)
