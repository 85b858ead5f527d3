"""One model's way through one format: the checks of `qadmm quantize`, its grids, the writing and the reopening."""

import json
import shutil
import warnings
from pathlib import Path
from typing import NamedTuple

import torch

from benchmarks.architectures import tiny
from qadmm import QadmmError, QuantizedWeight, calibrate
from qadmm.model import select
from qadmm.recipes.language import models
from qadmm.recipes.language.baseline import round_to_nearest
from qadmm.recipes.language.budget import Budget
from qadmm.recipes.language.config import GridConfig
from qadmm.recipes.language.destinations import DESTINATIONS
from qadmm.recipes.language.run_folder import bytes_of
from qadmm.recipes.language.source import Source

_CPU = torch.device("cpu")
_EXACT, _ROUNDING = 1e-4, 0.05


class Outcome(NamedTuple):
    verdict: str
    """"same" outputs as the quantized model, "refused" in one line before calibration, or a "fault"."""
    detail: str = ""


def trip(source_folder: Path, kind: str, scratch: Path, calibrates: bool = False) -> Outcome:
    """Unless it `calibrates`, rounding stands in, which gives other codes in the same places."""
    with warnings.catch_warnings(action="ignore"):
        try:
            destination, model, targets = _checked(source_folder, kind)
        except QadmmError as error:
            return Outcome("fault" if "\n" in str(error) else "refused", str(error).replace(str(source_folder), "It"))
        shutil.rmtree(scratch, ignore_errors=True)
        scratch.mkdir(parents=True)
        weights = (_calibrated if calibrates else _rounded)(model, targets)
        return _compared(destination, model, targets, weights, scratch / destination.result)


def _checked(folder: Path, kind: str):
    """All that the command does before it calibrates, but for reading data."""
    source = Source.open(folder)
    destination = DESTINATIONS[kind](source)
    destination.check_source()
    model = models.load_model(source, models.empty_model(source, torch.float32), _CPU, None)
    destination.prepare(model)
    targets = select(model, Budget(model, GridConfig(), destination).choose([]))
    if kind == "qadmm":  # the command runs this baseline for every format. It fails where a packed model would
        round_to_nearest(model, targets, None, [])(**tiny.batch_for(model))
    return destination, model, targets


def _calibrated(model, targets) -> dict:
    grids = {target.name: (target.grid, target.layout.group_size or "channel") for target in targets}
    return calibrate(model, [tiny.batch_for(model)], grids, quick=True, progress=False)


@torch.no_grad()
def _rounded(model, targets) -> dict:
    weights = {target.name: QuantizedWeight.nearest(target.parameter, target.grid, target.layout) for target in targets}
    for target in targets:
        target.parameter.copy_(weights[target.name].dequantize())
    return weights


@torch.no_grad()
def _compared(destination, model, targets, weights: dict, path: Path) -> Outcome:
    batch, forecast = tiny.batch_for(model), destination.file_bytes(model, targets)
    wanted = _first(model(**batch))
    destination.write(model, weights, path, batch)
    if (written := bytes_of(path)) > forecast:
        return Outcome("fault", f"{written} bytes were written, and {forecast} foreseen")
    if lost := _lost(destination.source.path, path):
        return Outcome("fault", f"it lacks {lost[0]}")
    with destination.reopen(path, _CPU, torch.float32) as opened:
        given, limit = _first(opened(**batch)), _ROUNDING if opened.rounds else _EXACT
    # The median, since rounding may send a token to another expert.
    error = float(((given - wanted).norm(dim=-1) / wanted.norm(dim=-1)).median())
    return Outcome("same" if error <= limit else "fault", f"{opened.engine}: a relative error of {error:.1g}")


def _lost(source: Path, result: Path) -> list[str]:
    """The source's side files and config keys that a folder lacks."""
    if not result.is_dir():
        return []
    before, after = (json.loads((folder / "config.json").read_bytes()) for folder in (source, result))
    files = [
        file.name for file in source.iterdir() if file.suffix != ".safetensors" and not (result / file.name).exists()
    ]
    return files + [key for key, value in before.items() if after.get(key, KeyError) != value]


def _first(outputs) -> torch.Tensor:
    logits = getattr(outputs, "logits", None)
    return outputs.last_hidden_state if logits is None else logits
