"""Keeps the mean of a layer's output where it is while its weights move.

Inputs that have passed a ReLU have a large mean μ, so any change of W shifts the output by ΔW·μ, and that shift drowns
the rest of the gradient. BatchNorm removes it in ordinary training, but here it is frozen. So ΔW·μ is subtracted in
each pass, and at the end from the layer's bias, or added to the running mean of the BatchNorm that follows.
"""

import weakref
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from qadmm.distributed import add_up, assign, share_from_first, whole
from qadmm.model.batch_norm import batch_norms
from qadmm.model.hooks import hooked
from qadmm.training.distill.student import Student

_LAYERS = nn.Linear, nn.Conv1d, nn.Conv2d, nn.Conv3d
_NO_NORM = -1


class Centring:
    """Run some passes in `measuring`, call `start`, run each training pass in `applied`, and end with `finish`."""

    def __init__(self, student: Student) -> None:
        """It acts on the weights of linear and convolution layers that train."""
        self._student, self._norms = student, batch_norms(student.model)
        owners = {target.name: target.owners for target in student.trained_targets}
        self._layers: dict[str, Any] = {
            name: found[0][0]
            for name, found in owners.items()
            if len(found) == 1 and found[0][1] == "weight" and isinstance(found[0][0], _LAYERS)
        }
        holders = Counter(id(one) for module in student.model.modules() for one in module.parameters(recurse=False))
        own_biases = {id(one) for one in student.trained_floats.values() if holders[id(one)] == 1}
        self._biased = {name for name, one in self._layers.items() if id(one.bias) in own_biases and _is_plain(one)}
        self._layers = {name: one for name, one in self._layers.items() if name in self._biased or self._norms}
        self._sums = {name: _zeros(one, _channels(one) + 1) for name, one in self._layers.items()}
        """For each layer, the sum of the mean inputs of its calls, and the number of those."""
        self._following = dict.fromkeys(self._layers, _NO_NORM)
        self._means: dict[str, Tensor] = {}
        self._origins: dict[str, Tensor] = {}

    @contextmanager
    def measuring(self) -> Iterator[None]:
        """Note the mean inputs in one pass, and which BatchNorm gets a layer's output if both run only once."""
        outputs: dict[str, Any] = {}
        calls: Counter[str | int] = Counter()

        def note_layer(name: str, layer: nn.Module, args: Any, output: Any) -> None:
            calls[name] += 1
            if args and isinstance(output, Tensor) and output.numel():
                inputs = args[0].movedim(-1 - _spatial_axes(layer), -1)
                self._sums[name][:-1] += inputs[None].mean(tuple(range(inputs.dim())), dtype=torch.float32)
                self._sums[name][-1] += 1
                outputs[name] = weakref.ref(output) if output.dim() == 2 + _spatial_axes(layer) else lambda: None

        def note_norm(index: str, norm: nn.Module, args: Any) -> None:
            calls[int(index)] += 1
            for name in (name for name, output in outputs.items() if args and output() is args[0]):
                self._following[name] = int(index)

        norms = {str(index): norm for index, norm in enumerate(self._norms) if self._layers}
        with hooked(self._layers, note_layer, first=True), hooked(norms, note_norm, before=True):
            yield
        for name, index in self._following.items():
            self._following[name] = index if calls[name] == calls[index] == 1 else _NO_NORM

    def start(self) -> None:
        """The model must hold the weights that its biases and statistics are right for. All processes call this."""
        if not self._means:
            self._agree()
        self._origins = {name: self._mean_output(name, whole(layer.weight)) for name, layer in self._layers.items()}

    def restore(self, saved: Mapping[str, Sequence[Tensor]]) -> None:
        """Take back `tensors`. A layer that they lack is centred where it is now."""
        self.start()
        for name in self._layers.keys() & saved.keys():
            self._means[name].copy_(saved[name][0])
            self._origins[name].copy_(saved[name][1])

    @contextmanager
    def applied(self) -> Iterator[None]:
        """The backward pass belongs in the block too, since it may run parts of the model again."""
        shifts: dict[str, Tensor] = {}

        def after_layer(name: str, layer: Any, args: Any, output: Tensor) -> Tensor | None:
            shifts[name] = self._shift(name, layer.weight).view(-1, *[1] * _spatial_axes(layer))
            return output - shifts.pop(name).to(output.dtype) if name in self._biased else None

        def before_norm(name: str, norm: nn.Module, args: Any) -> Any:
            return (args[0] - shifts[name].to(args[0].dtype), *args[1:]) if name in shifts else None

        norms = {name: self._norms[index] for name, index in self._following.items()}
        with hooked(self._layers, after_layer, first=True), hooked(norms, before_norm, before=True):
            yield

    def finish(self) -> None:
        """Make the model give without hooks what it gave with them."""
        for name, layer in self._layers.items():
            shift = self._shift(name, whole(layer.weight))
            if name in self._biased:
                assign(layer.bias, (whole(layer.bias) - shift).to(layer.bias.dtype))
            else:
                mean: Any = self._norms[self._following[name]].running_mean
                mean.add_(shift.to(mean))

    def tensors(self) -> dict[str, list[Tensor]]:
        """What a checkpoint must hold."""
        return {name: [self._means[name], self._origins[name]] for name in self._layers}

    def _agree(self) -> None:
        student = self._student
        following = torch.tensor(list(self._following.values()), dtype=torch.int64, device=student.device)
        share_from_first([following], student.groups)
        self._following = {
            name: index
            for name, index in zip(self._layers, following.tolist(), strict=True)
            if index != _NO_NORM and name not in self._biased
        }
        self._layers = {name: one for name, one in self._layers.items() if name in {*self._biased, *self._following}}
        for name in self._layers:
            sums = add_up(self._sums[name], student.groups)
            self._means[name] = (sums[:-1] / sums[-1].clamp_min(1)).nan_to_num(0, 0, 0)

    def _shift(self, name: str, weight: Tensor) -> Tensor:
        return self._mean_output(name, weight) - self._origins[name].to(weight.device)

    def _mean_output(self, name: str, weight: Tensor) -> Tensor:
        """W·μ, in float32 also under autocast."""
        groups = getattr(self._layers[name], "groups", 1)
        matrix = weight.float().reshape(groups, len(weight) // groups, weight.shape[1], -1).sum(3)
        return (matrix * self._means[name].to(weight.device).view(groups, 1, -1)).sum(2).flatten()


def _is_plain(layer: nn.Module) -> bool:
    """Whether it surely adds its bias to the product, and does nothing else."""
    return any(type(layer).forward is kind.forward for kind in _LAYERS)


def _channels(layer: Any) -> int:
    return int(layer.weight.shape[1] * getattr(layer, "groups", 1))


def _spatial_axes(layer: nn.Module) -> int:
    return len(getattr(layer, "kernel_size", ()))


def _zeros(layer: Any, count: int) -> Tensor:
    return torch.zeros(count, dtype=torch.float32, device=layer.weight.device)
