"""One model's way through one format: the checks of `qadmm quantize`, its grids, the writing and the reopening."""

import shutil
import warnings
from pathlib import Path
from typing import NamedTuple

import torch

from benchmarks.architectures import tiny
from qadmm import QadmmError, QuantizedWeight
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


def trip(source_folder: Path, kind: str, scratch: Path) -> Outcome:
    """Rounding stands in for calibration, which would give other codes in the same places."""
    with warnings.catch_warnings(action="ignore"), torch.no_grad():
        try:
            destination, model, targets = _checked(source_folder, kind)
        except QadmmError as error:
            return Outcome("fault" if "\n" in str(error) else "refused", str(error).replace(str(source_folder), "It"))
        shutil.rmtree(scratch, ignore_errors=True)
        scratch.mkdir(parents=True)
        return _compared(destination, model, targets, scratch / destination.result)


def _checked(folder: Path, kind: str):
    source = Source.open(folder)
    destination = DESTINATIONS[kind](source)
    destination.check_source()
    model = models.load_model(source, models.empty_model(source, torch.float32), _CPU, None)
    destination.prepare(model)
    budget = Budget(model, GridConfig(), destination)
    round_to_nearest(model, budget.smallest, None, [])  # the command's baseline, which must fail now if at all
    return destination, model, budget.smallest


def _compared(destination, model, targets, path: Path) -> Outcome:
    weights = {target.name: QuantizedWeight.nearest(target.parameter, target.grid, target.layout) for target in targets}
    for target in targets:
        target.parameter.copy_(weights[target.name].dequantize())
    batch = tiny.batch_for(model)
    wanted = _first(model(**batch))
    forecast = destination.file_bytes(model, targets)
    destination.write(model, weights, path, batch)
    if (written := bytes_of(path)) > forecast:
        return Outcome("fault", f"{written} bytes were written, and {forecast} foreseen")
    with destination.reopen(path, _CPU, torch.float32) as opened:
        given, limit = _first(opened(**batch)), _ROUNDING if opened.rounds else _EXACT
    # The median, since rounding may send a token to another expert.
    error = float(((given - wanted).norm(dim=-1) / wanted.norm(dim=-1)).median())
    return Outcome("same" if error <= limit else "fault", f"{opened.engine}: a relative error of {error:.1g}")


def _first(outputs) -> torch.Tensor:
    logits = getattr(outputs, "logits", None)
    return outputs.last_hidden_state if logits is None else logits
