"""`qadmm mnist` and `qadmm finetune`: from parsed arguments to a run."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from qadmm.distributed import agree
from qadmm.errors import QadmmError, listed
from qadmm.recipes import config_files
from qadmm.recipes.hardware import open_hardware
from qadmm.recipes.output import Output, open_output
from qadmm.recipes.progress import Checkpoint
from qadmm.recipes.report import read as read_report
from qadmm.recipes.terminal import say, warn
from qadmm.recipes.vision import models, report
from qadmm.recipes.vision.config import Config
from qadmm.recipes.vision.datasets import download_mnist
from qadmm.recipes.vision.distilling import DistillingExperiment
from qadmm.recipes.vision.experiment import Experiment

_MOVABLE: Any = {"device": True, "data": {"path"}, "model": {"checkpoint"}}
"""The settings that may differ between processes, and from before a resume."""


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
        if resume and not earlier:
            warn(f"There is nothing to resume in {output.folder}, so a new run starts.")
        config = _settings(command, earlier, file, flags, output, download)
        wants_mnist = download and command == "mnist"
        if wants_mnist and config.data.path is None:
            config.data.path = str(Path("data").resolve())
        if summary:
            say("This run has finished.", *report.describe_result(summary, output))
            return
        output.protect([file, config.model.checkpoint, *models.files_of(config.model.name or "")])
        with open_hardware(config.device, config.precision) as hardware:
            if wants_mnist and hardware.rank == 0:
                download_mnist(Path(config.data.path or ""))
            if hardware.world > 1:
                place = f"{saved.phase}, step {saved.step}" if saved else None
                agree(config.model_dump(exclude=_MOVABLE) | {"the checkpoint to resume from": place})
            kind = DistillingExperiment if config.distills else Experiment
            kind(config, output, hardware, saved, needs_weights=command == "finetune").execute()


def _settings(
    command: str,
    earlier: dict[str, Any] | None,
    file: str | None,
    flags: Mapping[str, Any],
    output: Output,
    download: bool,
) -> Config:
    """The run's config, with absolute paths so that it resumes from any folder."""
    base = earlier or config_files.read(str(config_files.SHIPPED / f"{command}.toml"))
    config = config_files.resolve(Config, base, file, flags)
    model, data = config.model, config.data
    data.path = data.path and str(Path(data.path).expanduser().resolve())
    model.checkpoint = model.checkpoint and str(Path(model.checkpoint).expanduser().resolve())
    if not model.name and model.checkpoint and Path(model.checkpoint, "config.json").is_file():
        model.name = model.checkpoint
    if model.name and not (earlier and model.name == earlier["model"]["name"]):
        has_weights = model.checkpoint not in (None, earlier and earlier["model"]["name"]) or any(
            config.pretrain.epochs
        )
        model.name = models.full_name(model.name, has_weights, download)
    if models.kind_of(model.name or "") == "folder":
        model.checkpoint = model.checkpoint or model.name
    if command == "finetune":
        _check_complete(config)
    if config.distills and (config.quantize.method != "proximal" or "train.learning_rate" in flags):
        raise QadmmError(
            "Distillation chooses its own method and rate, so leave out --method and --lr. "
            "distill.learning_rate sets the rate, in spacings of the grid."
        )
    if earlier:
        _check_same_run(config_files.resolve(Config, earlier, None, {}), config, output)
    return config


def _check_complete(config: Config) -> None:
    may_bring_weights = models.kind_of(config.model.name or "") == "code"
    needed = {
        "--model": config.model.name,
        "--data": config.data.path,
        "--checkpoint": config.model.checkpoint or any(config.pretrain.epochs) or may_bring_weights,
    }
    if missing := [flag for flag, value in needed.items() if not value]:
        raise QadmmError(f"qadmm finetune needs {listed(missing)}, as a flag or in the config.")


def _check_same_run(old: Config, new: Config, output: Output) -> None:
    free = _MOVABLE | {"precision": True}
    if changed := config_files.differences(old.model_dump(exclude=free), new.model_dump(exclude=free)):
        raise QadmmError(f"The run in {output.folder} had other settings, so it cannot resume: {listed(changed)}.")
