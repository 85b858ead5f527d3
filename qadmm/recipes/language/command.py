"""`qadmm quantize`, from its parsed arguments to a run that can start."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import transformers

from qadmm.errors import QadmmError, listed
from qadmm.recipes import config_files
from qadmm.recipes.hardware import open_hardware
from qadmm.recipes.language import report
from qadmm.recipes.language.config import Config
from qadmm.recipes.language.job import Job
from qadmm.recipes.language.source import Source, locate
from qadmm.recipes.language.texts import Document, read_documents, text_files
from qadmm.recipes.output import Output, open_output
from qadmm.recipes.progress import Checkpoint
from qadmm.recipes.report import read as read_report
from qadmm.recipes.terminal import say, warn

_MAY_CHANGE: Any = {"device": True, "model": True, "data": {"path"}}
"""Between a run and its resumption. The model and the text may move, and are compared by their contents."""


def quantize(
    file: str | None, flags: Mapping[str, Any], folder: Path | None, *, resume: bool, overwrite: bool, download: bool
) -> None:
    """A resumed run takes its settings from its checkpoint."""
    if int(os.environ.get("WORLD_SIZE", 1)) > 1:
        raise QadmmError("qadmm quantize runs in one process. Start it without torchrun.")
    with open_output(folder, "quantize", resume=resume, overwrite=overwrite) as output:
        summary = read_report(output, report.KEYS) if resume and output.finished else None
        saved = Checkpoint.load(output.checkpoint) if resume and output.checkpoint.exists() else None
        if saved and "format" not in saved.config:
            raise QadmmError(f"The run in {output.folder} is another command's, so qadmm quantize cannot resume it.")
        earlier = summary["config"] if summary else saved.config if saved else {}
        if resume and not earlier:
            warn(f"There is nothing to resume in {output.folder}, so a new run starts.")
        config = _settings(earlier, file, flags)
        if earlier:
            _check_same_run(Config.model_validate(earlier), config, output)
        if summary:
            say("This run has finished.", *report.describe_result(summary, output))
            return
        output.protect([file])
        documents = _documents(config, output)
        path = locate(config.model.name or "", download)
        if Path(config.model.name or "").expanduser().exists():  # so that the run resumes from any folder
            config.model.name = str(path.absolute())
        with open_hardware(config.device, config.precision) as hardware, _quiet_transformers():
            job = Job(config, Source.open(path), documents, output, hardware, saved)
            documents.clear()
            say(*report.describe_result(job.execute(), output))


def _documents(config: Config, output: Output) -> list[Document]:
    path = Path(config.data.path or "").expanduser().absolute()
    config.data.path = str(path)
    files, others = text_files(path, without=output.folder)
    if others:
        warn(f"Only .txt and .jsonl files are read, not {listed((file.name for file in others), 3)}.")
    return read_documents(files)


def _settings(earlier: Mapping[str, Any], file: str | None, flags: Mapping[str, Any]) -> Config:
    config = config_files.resolve(Config, earlier, file, flags)
    if missing := [flag for flag, value in (("MODEL", config.model.name), ("--data", config.data.path)) if not value]:
        raise QadmmError(f"qadmm quantize needs {listed(missing)}, on the command line or in the config.")
    # --bits replaces a config's grid for the blocks, and keeps its other patterns.
    if "quantize.bits" in flags and "quantize.grid" not in flags:
        table = config.quantize.grid if isinstance(config.quantize.grid, dict) else {}
        config.quantize.grid = {pattern: choice for pattern, choice in table.items() if pattern != "*"} or None
    return config


def _check_same_run(old: Config, new: Config, output: Output) -> None:
    if changed := config_files.differences(old.model_dump(exclude=_MAY_CHANGE), new.model_dump(exclude=_MAY_CHANGE)):
        raise QadmmError(f"The run in {output.folder} had other settings, so it cannot resume: {listed(changed)}.")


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
