"""What each command does once its arguments are parsed."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pydantic
import torch

from qadmm.distributed import agree
from qadmm.errors import QadmmError, listed
from qadmm.formats import packed_file
from qadmm.formats.onnx import export_onnx
from qadmm.recipes import config_files
from qadmm.recipes.hardware import open_hardware
from qadmm.recipes.output import Output, open_output
from qadmm.recipes.progress import Checkpoint
from qadmm.recipes.report import read as read_report
from qadmm.recipes.terminal import say
from qadmm.recipes.vision import report
from qadmm.recipes.vision.config import Config, ModelConfig
from qadmm.recipes.vision.datasets import download_mnist
from qadmm.recipes.vision.experiment import Experiment
from qadmm.recipes.vision.models import build_model, is_user_code
from qadmm.runtime.saving import load


def train(
    command: str,
    file: str | None,
    flags: Mapping[str, Any],
    folder: Path | None,
    *,
    resume: bool,
    overwrite: bool,
    download: bool = False,
) -> None:
    """Run `qadmm mnist` or `qadmm finetune`. A resumed run takes its settings from its checkpoint."""
    with open_output(folder, command, resume=resume, overwrite=overwrite) as output:
        summary = read_report(output, report.KEYS) if resume and output.finished else None
        saved = Checkpoint.load(output.checkpoint) if resume and output.checkpoint.exists() else None
        earlier = summary["config"] if summary else saved.config if saved else None
        base = earlier or config_files.read(str(config_files.SHIPPED / f"{command}.toml"))
        config = config_files.resolve(Config, base, file, flags)
        if download and config.data.path is None:
            config.data.path = "data"
        _complete(config, command)
        if earlier:
            _check_same_run(Config.model_validate(earlier), config, output)
        if summary:
            say("This run has finished.", *report.describe_result(summary, output))
            return
        with open_hardware(config.device, config.precision) as hardware:
            if download and hardware.rank == 0:
                download_mnist(Path(config.data.path or ""))
            if hardware.world > 1:
                place = f"{saved.phase}, step {saved.step}" if saved else None
                settings = config.model_dump(exclude={"device": True, "data": {"path"}, "model": {"checkpoint"}})
                agree(settings | {"the checkpoint to resume from": place})
            Experiment(config, output, hardware, saved).execute()


def export(
    file: Path, out: Path | None, name: str | None, input_shape: tuple[int, ...] | None, *, overwrite: bool, exact: bool
) -> None:
    """Rebuild the model of a packed file and write it as ONNX."""
    out = out or file.with_suffix(".onnx")
    if out.exists() and not overwrite:
        raise QadmmError(f"{out} exists. Give --overwrite to replace it, or another --out.")
    contents = packed_file.read(file)
    try:
        config = ModelConfig.model_validate(contents.notes.get("model", {}))
    except pydantic.ValidationError as error:
        raise QadmmError(f"{file} is damaged: its description of the model cannot be read.") from error
    if name is None and (config.name is None or is_user_code(config.name)):  # a file never chooses code to run
        raise QadmmError(f"Say which model {file} holds, with --model {config.name or 'NAME or FILE.py:FUNCTION'}.")
    config.name = name or config.name
    shape = input_shape or tuple(contents.notes.get("input_shape", ()))
    if not shape:
        raise QadmmError("Give the shape of one input, without the batch, such as --input-shape 3,224,224.")
    classes = config.classes or [*contents.weights.values()][-1].layout.channels
    model = load(build_model(config, classes, shape).float(), file).eval()
    with torch.no_grad():  # a half-precision file is exported in float32, from the same codes
        for key, weight in contents.weights.items():
            model.get_parameter(key).copy_(weight.dequantize())
    export_onnx(model, contents.weights, (torch.zeros(2, *shape),), out, exact=exact)
    say(f"Wrote {out} ({out.stat().st_size:,} bytes)")


def _complete(config: Config, command: str) -> None:
    """Check that nothing needed is missing, and make paths absolute so that a run resumes from any folder."""
    model, data = config.model, config.data
    if command == "finetune":
        needed = {
            "--model": model.name,
            "--data": data.path,
            "--checkpoint": model.checkpoint or any(config.pretrain.epochs),
        }
        if missing := [flag for flag, value in needed.items() if not value]:
            raise QadmmError(f"qadmm finetune needs {listed(missing)}, as a flag or in the config.")
    data.path = data.path and str(Path(data.path).expanduser().resolve())
    model.checkpoint = model.checkpoint and str(Path(model.checkpoint).expanduser().resolve())
    if model.name and is_user_code(model.name):
        model.name = str(Path(model.name).expanduser().resolve())


def _check_same_run(old: Config, new: Config, output: Output) -> None:
    movable: Any = {"device": True, "precision": True, "data": {"path"}, "model": {"checkpoint"}}
    changed = config_files.differences(old.model_dump(exclude=movable), new.model_dump(exclude=movable))
    if changed:
        raise QadmmError(f"The run in {output.folder} had other settings, so it cannot resume: {listed(changed)}.")
