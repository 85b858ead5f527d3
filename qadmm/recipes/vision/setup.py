"""The data and the model of a run: worked out from the settings and files, or as its checkpoint recorded them."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import pydantic
import torch
from torch import nn

from qadmm.errors import QadmmError, listed
from qadmm.recipes import checkpoints
from qadmm.recipes.hardware import Hardware
from qadmm.recipes.progress import Checkpoint
from qadmm.recipes.terminal import warn
from qadmm.recipes.vision import checks, first_version, hub_models, models, timm_models
from qadmm.recipes.vision.classes import numbered_as_the_model
from qadmm.recipes.vision.config import Config, DataConfig, ModelConfig
from qadmm.recipes.vision.datasets import Dataset, open_dataset
from qadmm.recipes.weight_files import read_weights

_START_AGAIN = "Give the data that it began with, or start again with --overwrite or another --out."


@dataclass
class Setup:
    """`architecture` and `data.config` are the config's [model] and [data], with what those left open filled in."""

    architecture: ModelConfig
    data: Dataset
    seed: int
    device: torch.device
    as_first_version: bool = False
    notes: list[str] = field(default_factory=list)
    """What the user should be told about the weights."""

    @property
    def classes(self) -> int:
        return self.architecture.classes or self.data.classes

    def new_model(self, seed: int | None = None) -> nn.Module:
        torch.manual_seed(self.seed if seed is None else seed)
        model = models.build_model(self.architecture, self.classes, self.data.input_shape).float().to(self.device)
        if models.kind_of(self.architecture.name or "") in ("built-in", "torchvision"):
            model.to(memory_format=torch.channels_last)  # faster convolutions, but it breaks code that calls view()
        return model

    def to_json(self) -> dict[str, Any]:
        """What a checkpoint keeps, so that a run goes on as it began even if its pretrained file is gone."""
        return {
            "model": self.architecture.model_dump(),
            "data": self.data.config.model_dump(),
            "fingerprint": self.data.fingerprint(),
            "as_first_version": self.as_first_version,
            **({} if self.data.labelled else {"classes_without_labels": self.classes}),
        }


def start(config: Config, hardware: Hardware) -> tuple[Setup, nn.Module]:
    """Read the data and the pretrained weights for a new run."""
    path = Path(config.model.checkpoint) if config.model.checkpoint else None
    saved, folder = read_weights(path) if path else None, _described_in(config.model)
    architecture = models.settled(config.model, saved)
    inputs = _filled_in(config.data, models.usual_inputs(architecture, saved, folder))
    data = open_dataset(inputs, needs_labels=config.needs_labels, judges=config.may_keep_start)
    labels = (timm_models.labels_in(folder) or hub_models.labels_in(folder)) if folder else []
    is_pretrained = path is not None or not any(config.pretrain.epochs)
    if is_pretrained and not architecture.new_head and data.labelled:
        data = numbered_as_the_model(data, labels, architecture.classes)
    checks.check_inputs_fit(config, data, hardware)
    setup = Setup(architecture, data, config.seed, hardware.device)
    if not config.needs_labels:
        _take_the_models_classes(setup, saved, labels)
    model = setup.new_model()
    if path:
        saved = hub_models.in_own_names(model, saved)
        setup.notes += checkpoints.fill(model, saved, path, architecture.checkpoint_key, architecture.new_head)
    is_hubs = models.kind_of(architecture.name or "") == "folder"
    if is_hubs and folder and not hub_models.has_processor(folder) and not config.data.mean:
        warn(f"{folder} has no preprocessor_config.json, so inputs go from 0 to 1. Set data.mean and data.std.")
    return setup, model


def resume(config: Config, saved: Checkpoint, hardware: Hardware) -> tuple[Setup, nn.Module]:
    """Read the data as the run did before, refuse it if it has changed, and restore the model."""
    recorded = saved.setup or _first_version(config)
    inputs = DataConfig.model_validate(recorded["data"] | {"path": config.data.path})
    data = open_dataset(inputs, recorded["as_first_version"], config.needs_labels)
    if fingerprint := recorded["fingerprint"]:
        if count := recorded.get("classes_without_labels"):
            data = replace(data, classes=count, class_names=fingerprint["classes"], labelled=False)
        elif data.labelled and set(data.class_names) <= set(fingerprint["classes"]):
            data = data.renumbered(fingerprint["classes"])
        _check_same_data(fingerprint, data)
    architecture = ModelConfig.model_validate(recorded["model"])
    setup = Setup(architecture, data, config.seed, hardware.device, recorded["as_first_version"])
    model = setup.new_model()
    try:
        model.load_state_dict(saved.model)
    except RuntimeError as error:
        cause = " ".join(str(error).split()[:60])
        raise QadmmError(f"The model or the classes have changed, so the run cannot resume: {cause}") from error
    return setup, model


def brings_weights(setup: Setup, model: nn.Module) -> bool:
    """Whether the user's function loaded weights itself. If so, most of them are the same under another seed."""
    pairs = zip(model.parameters(), setup.new_model(setup.seed + 1).parameters(), strict=True)
    sizes = [(first.numel(), torch.equal(first, second)) for first, second in pairs if first.dim() > 1]
    return 2 * sum(size for size, same in sizes if same) > sum(size for size, _ in sizes)


def check_same_steps(saved: Checkpoint, steps_per_epoch: int) -> None:
    """A checkpoint of version 1 has no fingerprint of its data, but its history tells how long an epoch was."""
    done = int(max((entry["epoch"] for entry in saved.record["history"] if entry["phase"] == saved.phase), default=0))
    if saved.step // steps_per_epoch != done:
        raise QadmmError(f"The run had another number of training images, so it cannot resume. {_START_AGAIN}")
    warn(
        "This checkpoint is of version 1, so its images are read as they were then, and cannot be checked for changes."
    )


def _described_in(config: ModelConfig) -> Path | None:
    """The folder whose JSON files describe the model: its own, or that of its checkpoint."""
    if models.kind_of(config.name or "") == "folder":
        return Path(config.name or "")
    path = Path(config.checkpoint or "")
    is_hubs = path.name.startswith(("model.safetensors", "model-0", "pytorch_model"))
    return None if not config.checkpoint else path if path.is_dir() else path.parent if is_hubs else None


def _filled_in(data: DataConfig, usual: dict[str, Any]) -> DataConfig:
    if data.image_size:
        usual = usual | {"resize": None}  # it goes with the usual size
    given = data.model_dump(exclude_none=True)
    try:
        return DataConfig.model_validate(usual | given)
    except pydantic.ValidationError as error:
        key, value = error.errors()[0]["loc"][0], error.errors()[0]["input"]
        raise QadmmError(f"The model's files give {value!r} for data.{key}, which cannot be used. Set it.") from error


def _take_the_models_classes(setup: Setup, saved: Any, labels: list[str]) -> None:
    """For distillation, folders that cannot be the model's classes are no obstacle. They only give no accuracy."""
    data, model = setup.data, replace(setup, data=replace(setup.data, classes=2)).new_model()
    if models.kind_of(setup.architecture.name or "") == "code":
        count = checks.count_scores(model, data, setup.device)
    else:
        count = setup.architecture.classes or checkpoints.classes_in(model, hub_models.in_own_names(model, saved)) or 2
    if not data.labelled or not (data.classes == count or (setup.architecture.classes and data.classes < count)):
        why = f"The data has {data.classes} classes and the model {count}" if data.labelled else "There are no classes"
        notes = [*data.notes, f"{why}, so the result is judged by the float model alone"]
        setup.data = replace(data, classes=count, class_names=labels, labelled=False, notes=notes)


def _first_version(config: Config) -> dict[str, Any]:
    """What `Setup.to_json` would have recorded for a run whose checkpoint has version 1."""
    name = config.model.name or ""
    if models.kind_of(name) == "torchvision":
        usual = models.IMAGENET | first_version.torchvision_inputs(name)
    else:
        usual = models.usual_inputs(config.model, None, None)
    data = _filled_in(config.data, usual).model_dump()
    return {"model": config.model.model_dump(), "data": data, "fingerprint": None, "as_first_version": True}


def _check_same_data(old: dict[str, Any], data: Dataset) -> None:
    new = data.fingerprint()
    if old["classes"] != new["classes"]:
        change = f"it had the classes {listed(old['classes'])}, and now has {listed(new['classes'])}"
    elif old["images"] != new["images"]:
        change = f"it had {sum(old['images']):,} images, and now has {sum(new['images']):,}"
        change += " in other splits" if sum(old["images"]) == sum(new["images"]) else ""
    elif old["digest"] != new["digest"]:
        change = "it has as many images, but other ones, or under other labels"
    else:
        return
    raise QadmmError(f"The data has changed, so the run cannot resume: {change}. {_START_AGAIN}")
