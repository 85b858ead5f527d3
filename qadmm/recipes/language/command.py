"""`qadmm quantize`, from its parsed arguments to a run that can start."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, cast

import transformers

from qadmm.errors import QadmmError, listed
from qadmm.recipes import config_files
from qadmm.recipes.hardware import open_hardware
from qadmm.recipes.language import report
from qadmm.recipes.language.config import FormatName, RecipeConfig
from qadmm.recipes.language.destinations import default_format
from qadmm.recipes.language.job import Job
from qadmm.recipes.language.record import TRAINING_KEYS
from qadmm.recipes.language.run_folder import read_checkpoint
from qadmm.recipes.language.source import Source, locate
from qadmm.recipes.output import Output, open_output
from qadmm.recipes.report import read as read_report
from qadmm.recipes.terminal import say, warn

_MAY_MOVE: dict[str, Any] = {"device": True, "verify": True, "model": True, "data": {"path"}}
"""Between a run and its resumption. The model and the data are compared by their contents."""
_MAY_CHANGE = _MAY_MOVE | {"format": True, "quantize": TRAINING_KEYS}
"""While a run is unfinished: all that comes after calibration."""


def quantize(
    file: str | None, flags: Mapping[str, Any], folder: Path | None, *, resume: bool, overwrite: bool, download: bool
) -> None:
    """A resumed run takes its settings from its checkpoint."""
    with open_output(folder, "quantize", resume=resume, overwrite=overwrite) as output:
        summary = read_report(output, report.KEYS) if resume and output.finished else None
        saved = read_checkpoint(output) if resume and output.checkpoint.exists() else None
        earlier = _with_defaults_of_its_time((summary or saved or {}).get("config", {}))
        if resume and not earlier:
            warn(f"There is nothing to resume in {output.folder}, so a new run starts.")
        config = _settings(earlier, file, flags)
        if earlier:
            _check_same_run(RecipeConfig.model_validate(earlier), config, output, _MAY_CHANGE if saved else _MAY_MOVE)
        if summary:
            say("This run has finished.", *report.describe_result(summary, output))
            return
        output.protect([file])
        with _quiet_transformers(), ExitStack() as processes:
            source = _open_source(config, download)
            hardware = processes.enter_context(open_hardware(config.device, config.precision))
            if summary := Job(config, source, output, hardware, saved).execute(leave_group=processes.close):
                say(*report.describe_result(summary, output))


def _with_defaults_of_its_time(config: Mapping[str, Any]) -> dict[str, Any]:
    """A run that began before the model's own text was mixed in goes on without it."""
    return {key: {"own_text": 0.0} | value if key == "data" else value for key, value in config.items()}


def _settings(earlier: Mapping[str, Any], file: str | None, flags: Mapping[str, Any]) -> RecipeConfig:
    if earlier and flags.get("format", "gguf") != "gguf":  # a resumed run's template goes with its format
        earlier = {**earlier, "model": earlier["model"] | {"template": None}}
    settings = config_files.layered(earlier, file, flags)
    table = settings.get("quantize")
    # A budget replaces a config's grid for the blocks, and keeps its other patterns.
    if isinstance(table, dict) and flags.keys() & {"quantize.bits", "quantize.size"} and "quantize.grid" not in flags:
        patterns = table["grid"] if isinstance(table.get("grid"), dict) else {}
        settings["quantize"] = table | {"grid": {key: one for key, one in patterns.items() if key != "*"} or None}
    config = config_files.validated(RecipeConfig, settings, file)
    if not config.model.name:
        raise QadmmError("qadmm quantize needs MODEL, on the command line or in the config.")
    return config


def _check_same_run(old: RecipeConfig, new: RecipeConfig, output: Output, free: Any) -> None:
    if changed := config_files.differences(old.model_dump(exclude=free), new.model_dump(exclude=free)):
        raise QadmmError(f"The run in {output.folder} had other settings, so it cannot resume: {listed(changed)}.")


def _open_source(config: RecipeConfig, download: bool) -> Source:
    """Complete the config too: with the default format, and with absolute paths, so that it resumes from any folder."""
    config.data.path, config.model.template = map(_absolute, (config.data.path, config.model.template))
    path = locate(config.model.name or "", download)
    if Path(config.model.name or "").expanduser().exists():
        config.model.name = str(path.absolute())
    source = Source.open(path)
    config.format = config.format or cast(FormatName, default_format(source))
    return source


def _absolute(name: str | None) -> str | None:
    """A path that exists, or a pattern. It is checked here so that no model is downloaded for a mistyped one."""
    if name is not None and not (name and (Path(name).expanduser().exists() or set(name) & set("*?["))):
        raise QadmmError(f"There is no file or folder {name or repr(name)}.")
    return name and str(Path(name).expanduser().absolute())


@contextmanager
def _quiet_transformers() -> Iterator[None]:
    """Its bars and load reports would bury the one line that names a fault, and the faults are checked here."""
    logging = transformers.utils.logging
    verbosity, bars = logging.get_verbosity(), logging.is_progress_bar_enabled()
    logging.set_verbosity_error()
    logging.disable_progress_bar()
    try:
        yield
    finally:
        logging.set_verbosity(verbosity)
        if bars:
            logging.enable_progress_bar()
