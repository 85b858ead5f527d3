"""The output folder of `qadmm quantize`: its checkpoint, and how its result takes the place of an older one."""

import shutil
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from qadmm.calibration import SolvedWeights
from qadmm.calibration.plan import Plan
from qadmm.errors import QadmmError
from qadmm.files import atomic_write
from qadmm.formats import packed_file
from qadmm.formats.model_folder import check_replaceable
from qadmm.recipes import report
from qadmm.recipes.output import Output, refuse_to_replace
from qadmm.recipes.progress import CHECKPOINT
from qadmm.recipes.terminal import is_first_process
from qadmm.weights import QuantizedWeight

_OWN = ("model", "model.gguf", "plan.toml")


def read_checkpoint(output: Output) -> dict[str, Any]:
    """The "config" and the "record" of an unfinished run."""
    saved = CHECKPOINT.read(output.checkpoint)
    if "record" not in saved or "format" not in saved.get("config", ()):
        raise QadmmError(f"The run in {output.folder} is another command's, so qadmm quantize cannot resume it.")
    return saved


class RunFolder(SolvedWeights):
    """checkpoint.pt holds the settings and what the run has worked out, and checkpoint.layers the solved weights."""

    def __init__(self, output: Output, result: str, *, resumes: bool) -> None:
        super().__init__(output.folder / "checkpoint.layers")
        self.result, self.distillation = output.folder / result, self.folder / "distillation.pt"
        self._output, self._older, self._has_begun = output, output.results(), resumes

    def check(self, inputs: Sequence[str | Path | None]) -> None:
        """Refuse to write over an input, or over a folder that no run wrote."""
        self._output.protect(inputs)
        refuse_to_replace(inputs, [self.result])
        for folder in filter(Path.is_dir, [self.result, *self._older]):
            check_replaceable(folder)
            if any(folder.iterdir()) and not (self._older and (folder / "config.json").exists()):
                raise QadmmError(f"{folder} exists, and no run of qadmm wrote it. Give another --out.")

    def save(self, config: Mapping[str, Any], record: Mapping[str, Any]) -> None:
        """An older run's weights go before its checkpoint does, so they are never taken for this one's."""
        if is_first_process():
            if not self._has_begun:
                _remove(self.folder)
            CHECKPOINT.write(self._output.checkpoint, {"config": config, "record": record})
        self._has_begun = True

    def solved(self) -> dict[str, QuantizedWeight]:
        """Up to version 2 of the checkpoint, each was a packed file."""
        older = (packed_file.read(file).weights for file in sorted(self.folder.glob("*.safetensors")))
        return {name: weight for weights in older for name, weight in weights.items()} | super().solved()

    def count_solved(self) -> int:
        """Without reading them."""
        files = self.folder.glob("[!.]*") if self._has_begun else ()
        return sum(file != self.distillation for file in files)

    @contextmanager
    def scratch_folder(self, name: str) -> Iterator[Path]:
        """A path that is cleared before the block, in case a killed run left it, and after."""
        path = self._output.folder / f".{name}.partial"
        _remove(path)
        try:
            yield path
        finally:
            _remove(path)

    @contextmanager
    def new_result(self) -> Iterator[Path]:
        """Yield where to write the result. It replaces an older one whole, so two runs' files never mix."""
        with self.scratch_folder("result") as scratch:
            scratch.mkdir()
            yield scratch / self.result.name
            if self.result.is_dir():
                self.result.replace(scratch / "older")
            (scratch / self.result.name).replace(self.result)

    def finish(self, summary: Mapping[str, Any], *, is_planned: bool) -> None:
        """Write the report, and remove an older run's results in other formats. The checkpoint goes last."""
        written = [self.result]
        if is_planned:
            with atomic_write(self._output.plan) as partial:
                partial.write_text(Plan(summary["grids"]).to_toml(), "utf-8")
            written.append(self._output.plan)
        for path in self._older:
            if path.name in _OWN and path not in written and self._output.report in self._older:
                _remove(path)
        report.write(self._output, summary)
        _remove(self.folder)
        self._output.checkpoint.unlink()


def bytes_of(path: Path) -> int:
    """Of a file, or of all files in a folder."""
    return sum(file.stat().st_size for file in (path, *path.rglob("*")) if file.is_file())


def _remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)
