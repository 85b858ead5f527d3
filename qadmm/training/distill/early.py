"""The early layers of a convolutional network: all before the blocks of its lowest resolution.

They have few weights and see many positions of each image, so training gains most there. The late layers have many
weights and few positions. They overfit in training, and the gradient that comes from them is mostly noise.
"""

from contextlib import suppress
from typing import Any, NoReturn

import torch
from torch import nn

from qadmm.distributed import share_from_first
from qadmm.errors import QadmmError
from qadmm.model import Inputs
from qadmm.model.hooks import hooked
from qadmm.model.running import run_batch
from qadmm.training.distill.blocks import IMAGE_AXES, Blocks, first_tensor
from qadmm.training.distill.student import Student


class _Reached(BaseException):
    """Ends a forward pass. A model's own `except Exception` lets it through."""


class EarlyLayers:
    def __init__(self, model: nn.Module, last: nn.Module, inputs: Inputs) -> None:
        self._model, self._last = model, last
        modules = dict(model.named_modules())
        self.tensors: set[int] = set()
        """The ids of their parameters and buffers."""

        def note(name: str, module: nn.Module, args: Any) -> None:
            self.tensors.update(map(id, (*module.parameters(recurse=False), *module.buffers(recurse=False))))

        with hooked(modules, note, before=True), torch.enable_grad():
            self.has_gradient = bool(self.run(inputs).requires_grad)
            """False if they are frozen, or end inside a reentrant activation checkpoint."""

    @classmethod
    def of(cls, student: Student, inputs: Inputs) -> "EarlyLayers | None":
        """None unless some weight trains before the cut and some is quantized behind it. All processes call this."""
        blocks = Blocks.of(student.model, student.targets)
        with student.sharing_failures(), blocks.recording() as outputs:
            run_batch(student.model, inputs)
        sizes = {name: one.shape[2:] for name, (one, *more) in outputs.items() if one.dim() == IMAGE_AXES and not more}
        lowest, names = next(reversed(sizes.values()), None), list(blocks.modules)
        earlier = [names.index(name) for name, size in sizes.items() if lowest and size.numel() > lowest.numel()]
        share_from_first([index := torch.tensor([-1, *earlier][-1], device=student.device)], student.groups)
        if index < 0:
            return None
        with student.sharing_failures():
            early = cls(student.model, blocks.modules[names[index]], inputs)
        trains = early.has_gradient and any(id(one.parameter) in early.tensors for one in student.trained_targets)
        return early if trains and any(id(one.parameter) not in early.tensors for one in student.targets) else None

    def run(self, inputs: Inputs) -> Any:
        """Their output. The rest of the model does not run."""
        found = []

        def stop(name: str, module: nn.Module, args: Any, output: Any) -> NoReturn:
            found.append(first_tensor(output))
            raise _Reached

        with suppress(_Reached), hooked({"": self._last}, stop):
            run_batch(self._model, inputs)
        if not found:
            raise QadmmError(
                f"For some batches the model skips a block ({type(self._last).__name__}) that it ran for the first. "
                "To train it only as a whole, calibrate it yourself and pass the result as `start`."
            )
        return found.pop()
