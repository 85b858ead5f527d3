"""Chooses the values that stand for black and white in images with more than 8 bits a channel.

A file does not say how many of its bits are in use. One range serves all files, so that a dark image stays darker than
a light one.
"""

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from tqdm.auto import tqdm

from qadmm.recipes.terminal import warn
from qadmm.recipes.vision.images import deep_values, number_kind, opened


def find_ranges(files: Sequence[Path], given: list[float] | None) -> dict[str, list[float]]:
    """Black and white for each `number_kind` among the files.

    This opens every file, and so also finds most bad ones before training starts.
    """
    extremes = defaultdict(list)
    for file in tqdm(files, "checking images", leave=False, disable=None, delay=2):
        with opened(file) as image:
            values = deep_values(file, image)
        if values is not None:
            finite = values[np.isfinite(values)]
            extremes[number_kind(values)].append((finite.min(), finite.max()) if finite.size else (0, 0))
    ranges = {}
    for kind, found in extremes.items():
        lows, highs = np.array(found, np.float64).T
        black, white = ranges[kind] = given or list(_usual_range(lows.min(), highs.max(), kind))
        if not given and np.median(highs - lows) < (white - black) / 4:
            warn(
                f"A typical image holds values from {np.median(lows):g} to {np.median(highs):g} only, and keeps "
                f"little contrast on a scale from {black:g} to {white:g}. Give --set data.pixel_range=[BLACK,WHITE]."
            )
    return ranges


def _usual_range(lowest: float, highest: float, kind: str) -> tuple[float, float]:
    """0 to the end of the fewest bits that hold the values. Floats keep a scale of 1 or 255 if they nearly fill it."""
    if lowest < 0:
        return float(lowest), float(highest if highest > lowest else 0)
    if kind == "integer":
        return 0, 2 ** max(8, int(highest).bit_length()) - 1
    return 0, next((white for white in (1, 255) if white / 2 < highest <= white), float(highest) or 1)
