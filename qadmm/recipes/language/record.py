"""What a run of `qadmm quantize` has worked out so far. With the solved weights, it is all that a resumption needs."""

import hashlib
import json
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from qadmm.errors import QadmmError
from qadmm.recipes.hardware import Hardware
from qadmm.recipes.language.config import RecipeConfig
from qadmm.recipes.language.run_folder import RunFolder
from qadmm.recipes.language.source import Source
from qadmm.recipes.language.tasks.examples import Draw

TRAINING_KEYS = {"steps", "train", "learning_rate"}
"""The keys of `[quantize]` on which calibration does not depend."""

_INPUTS = {"model": "another model", "configuration": "another config.json", "text": "another text or data"}
_Value = TypeVar("_Value")


class RunRecord(dict[str, Any]):
    """The "record" of checkpoint.pt: plain values and tensors."""

    def __init__(
        self, config: RecipeConfig, folder: RunFolder, hardware: Hardware, saved: Mapping[str, Any] | None
    ) -> None:
        super().__init__(saved["record"] if saved else {})
        self._config, self._folder, self._hardware = config, folder, hardware
        before = RecipeConfig.model_validate(saved["config"]).quantize if saved else config.quantize
        self.draw = Draw(*self.setdefault("draw", [before.steps, saved is not None]))
        self._trains_anew = before.model_dump(include=TRAINING_KEYS) != config.quantize.model_dump(
            include=TRAINING_KEYS
        )
        if self._trains_anew:
            self.pop("train", None)

    def check_inputs(self, source: Source, data: str) -> None:
        """Note the inputs' checksums, or refuse to resume with other inputs."""
        fields = source.origin.fields if source.origin else source.config.to_diff_dict()
        configuration = hashlib.sha256(json.dumps(fields, sort_keys=True, default=str).encode()).hexdigest()
        for key, checksum in zip(_INPUTS, (source.fingerprint(), configuration, data), strict=True):
            if self.setdefault(key, checksum) != checksum:
                raise QadmmError(f"The run in {self._folder.result.parent} had {_INPUTS[key]}, so it cannot resume.")

    def training(self, choose: Callable[[], str]) -> str:
        """What distillation trains. Once it has begun, more free memory does not change that."""
        asked = self._config.quantize.train
        if "train" not in self or not self._folder.distillation.exists():
            self["train"] = self._hardware.from_first(choose() if asked == "auto" else asked)
        return str(self["train"])

    def remember(self, key: str, make: Callable[[], _Value]) -> _Value:
        """What `make` returns, now or in an earlier run. All processes call it, and take the first one's value."""
        if key not in self:
            self[key] = self._hardware.from_first(make())
            self.save()
        value: _Value = self[key]
        return value

    def save(self) -> None:
        if self._trains_anew and not self._hardware.rank:
            self._folder.distillation.unlink(missing_ok=True)
        self._folder.save(self._config.model_dump(), dict(self))
