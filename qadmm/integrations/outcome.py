"""The codes and scales that a callback offers after training."""

import os
import shutil
import tempfile
import uuid
import weakref
from pathlib import Path

import torch
from torch import nn

from qadmm.activations import installed
from qadmm.distributed import assign, is_sharded, reshard, whole
from qadmm.errors import warn_user
from qadmm.formats import packed_file
from qadmm.model import named_tensors
from qadmm.weights import ModelWeights
from qadmm.weights.recovery import recover


class Outcome:
    """Follows the model when another discrete checkpoint is loaded into it, and crosses from a worker to its parent."""

    def __init__(self) -> None:
        self._weights: ModelWeights | None = None
        self._model: nn.Module | None = None
        self._pid, self._folder = os.getpid(), Path(tempfile.gettempdir(), f"qadmm-{uuid.uuid4().hex}")
        weakref.finalize(self, _remove, self._folder, self._pid)

    def set(self, weights: ModelWeights | None, model: nn.Module | None = None, *, hand_over: bool = False) -> None:
        """With `hand_over`, a worker that was forked or spawned leaves the weights in a file for its parent."""
        self._weights, self._model = weights, model
        if weights is not None and hand_over and os.getpid() != self._pid:
            self._folder.mkdir(mode=0o700, exist_ok=True)
            notes = {"trained": weights.trained, "rounded": weights.rounded, "sizes": dict(weights.sizes)}
            dtypes = dict.fromkeys(weights, torch.float32)
            contents = packed_file.PackedFile(weights, dtypes, {}, {}, notes, weights.activations)
            packed_file.write(contents, self._folder / "weights")

    def get(self) -> ModelWeights | None:
        if os.getpid() == self._pid and (self._folder / "weights").exists():
            contents = packed_file.read(self._folder / "weights")
            self._weights = weights = contents.model_weights()
            weights.trained, weights.rounded = tuple(contents.notes["trained"]), tuple(contents.notes["rounded"])
            weights.sizes = contents.notes["sizes"]
            _remove(self._folder, self._pid)
        if self._model is not None and not any(map(is_sharded, self._model.parameters())):
            self.follow()
        return self._weights

    def follow(self) -> None:
        """Take the codes of what the model holds, where that is on the grid. Under FSDP2 all ranks must call this."""
        if self._weights is None or self._model is None:
            return
        reshard(self._model)
        tensors, weights = named_tensors(self._model), self._weights.copy()
        for name, weight in self._weights.items():
            values = whole(tensors[name]).to(weight.codes.device)
            if weight.dequantize(values.dtype).equal(values):
                continue
            if found := recover(values, weight.scheme, weight.placement):
                weights[name] = found
                assign(tensors[name], found.dequantize())  # the same values, but for the last bit of a rare scale
        changed = any(weights[name] is not weight for name, weight in self._weights.items())
        if ranges := installed(self._model):
            if changed and ranges == weights.activations:
                warn_user(
                    "The model has another checkpoint's weights, but still the activation ranges from the end of "
                    "training. To get both, load it with trainer.test or trainer.validate and ckpt_path."
                )
            weights.activations = ranges
        self._weights = weights


def _remove(folder: Path, owner: int) -> None:
    if os.getpid() == owner:
        shutil.rmtree(folder, ignore_errors=True)
