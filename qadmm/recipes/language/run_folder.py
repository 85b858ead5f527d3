"""The output folder of `qadmm quantize`: its checkpoint, and how its result takes the place of an older one."""

import shutil
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch

from qadmm.calibration.plan import Plan
from qadmm.errors import QadmmError
from qadmm.files import atomic_write
from qadmm.formats import packed_file
from qadmm.formats.model_folder import check_replaceable
from qadmm.formats.packed_file import PackedFile
from qadmm.recipes import report
from qadmm.recipes.output import Output, refuse_to_replace
from qadmm.recipes.progress import Checkpoint
from qadmm.weights import QuantizedWeight

_OWN = ("model", "model.gguf", "plan.toml")


class RunFolder:
    """checkpoint.pt holds the settings, and checkpoint.layers a packed file for each solved weight.

    So each weight is written once, and the cost of being resumable grows no faster than the model's depth.
    """

    def __init__(self, output: Output, result: str) -> None:
        self.result = output.folder / result
        self._output, self._layers = output, output.folder / "checkpoint.layers"
        self.distillation = self._layers / "distillation.pt"
        self._older = output.results()

    def check(self, inputs: Sequence[str | Path | None]) -> None:
        """Refuse to write over an input, or over a folder that no run wrote."""
        self._output.protect(inputs)
        refuse_to_replace(inputs, [self.result])
        for folder in filter(Path.is_dir, [self.result, *self._older]):
            check_replaceable(folder)
            if any(folder.iterdir()) and not (self._older and (folder / "config.json").exists()):
                raise QadmmError(f"{folder} exists, and no run of qadmm wrote it. Give another --out.")

    def begin(self, config: dict[str, Any], record: dict[str, Any]) -> None:
        """Start anew. An older run's weights go before its checkpoint does, so they are never taken for this one's."""
        _remove(self._layers)
        Checkpoint(config, record, "calibrate", 0, {}, {}, {}).save(self._output.checkpoint)

    def add(self, name: str, weight: QuantizedWeight) -> None:
        contents = PackedFile({name: weight}, {name: torch.float32}, {}, {}, {})
        packed_file.write(contents, self._layers / f"{name}.safetensors")

    def solved(self) -> dict[str, QuantizedWeight]:
        files = sorted(self._layers.glob("*.safetensors"))
        return {name: weight for file in files for name, weight in packed_file.read(file).weights.items()}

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

    def finish(self, summary: Mapping[str, Any]) -> None:
        """Write the report, and remove an older run's results in other formats. The checkpoint goes last."""
        written = [self.result]
        if summary["config"]["quantize"]["bits"] is not None:
            with atomic_write(self._output.plan) as partial:
                partial.write_text(Plan(summary["grids"]).to_toml(), "utf-8")
            written.append(self._output.plan)
        for path in self._older:
            if path.name in _OWN and path not in written and self._output.report in self._older:
                _remove(path)
        report.write(self._output, summary)
        _remove(self._layers)
        self._output.checkpoint.unlink()


def _remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)
