"""One model's way through one format: the checks of `qadmm quantize`, its grids, the writing and the reopening."""

import shutil
import warnings
from pathlib import Path
from typing import NamedTuple

import torch

from benchmarks.architectures import tiny
from qadmm import QadmmError, QuantizedWeight
from qadmm.model import select
from qadmm.recipes.language import models
from qadmm.recipes.language.destinations import DESTINATIONS
from qadmm.recipes.language.source import Source

_CPU = torch.device("cpu")
_GRIDS = {"gguf": "q4_0", "onnx": "int8"}
_EXACT, _ROUNDING = 1e-4, 0.05
_TABLES = ("embedding", "output")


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
    grid, floats = _GRIDS.get(kind, "int4"), destination.stays_float(model)
    roles = ("linear", "expert", "output", *["embedding"] * destination.packs_embeddings)
    settings = destination.settings(model, grid, None)
    targets = [
        target
        for target in (select(model, settings[0]) if settings else select(model, grid, None if kind == "gguf" else 32))
        if settings
        or (target.role in roles and target.name not in floats and destination.takes(target.name, target.grid))
        if not destination.needs_whole_groups or target.layout.inputs % 32 == 0
    ]
    destination.check_targets(model, targets)
    return destination, model, targets


def _compared(destination, model, targets, path: Path) -> Outcome:
    weights = {target.name: QuantizedWeight.nearest(target.parameter, target.grid, target.layout) for target in targets}
    for target in targets:
        target.parameter.copy_(weights[target.name].dequantize())
    batch = tiny.batch_for(model)
    wanted = _first(model(**batch))
    destination.write(model, weights, path, batch)
    with destination.reopen(path, _CPU, torch.float32) as opened:
        given, limit = _first(opened(**batch)), _ROUNDING if opened.rounds else _EXACT
    # The median, since rounding may send a token to another expert.
    error = float(((given - wanted).norm(dim=-1) / wanted.norm(dim=-1)).median())
    return Outcome("same" if error <= limit else "fault", f"{opened.engine}: a relative error of {error:.1g}")


def _first(outputs) -> torch.Tensor:
    logits = getattr(outputs, "logits", None)
    return outputs.last_hidden_state if logits is None else logits
