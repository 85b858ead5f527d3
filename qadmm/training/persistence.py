"""Merges the ADMM state into the base optimizer's state_dict, and takes it out again.

The result has only `state` and `param_groups`, with only tensors and numbers, because torch.distributed.checkpoint
keeps nothing else. The state of the i-th quantized parameter has the keys admm{i}_NAME. That of a frozen parameter
sits with a trainable one, because the optimizer may lack it and distributed checkpoints drop it. Tensors of the run
as a whole sit with the first layer's.

torch.distributed.checkpoint refuses a checkpoint that lacks a key of the live optimizer, or has another shape, so a new
version may add neither. The gain, which version 1 lacks, is therefore the imaginary part of the softness.
"""

import re
import zlib
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from qadmm.distributed import assign
from qadmm.errors import QadmmError, refuse_newer
from qadmm.training.layer import Layer
from qadmm.training.options import Options

VERSION = 2
_KEY = re.compile(r"admm(\d+)_(\w+)")


class Awaited:
    """Puts values back in the model after its next load_state_dict, since that may follow the optimizer's."""

    def __init__(self) -> None:
        self.pairs: list[tuple[Tensor, Tensor]] = []
        self.handle: Any = None

    def arm(self, model: nn.Module, tensors: Sequence[Tensor]) -> None:
        self.pairs = [(tensor, tensor.detach().clone()) for tensor in tensors]
        self.handle = model.register_load_state_dict_post_hook(self._put_back)

    def cancel(self) -> None:
        if self.handle is not None:
            self.handle.remove()
        self.pairs, self.handle = [], None

    def _put_back(self, *_: Any) -> None:
        while self.pairs:
            assign(*self.pairs.pop())


def signature(layers: Sequence[Layer], options: Options) -> int:
    """A number that changes with whatever gives the stored tensors their meaning."""
    parts = [options.method, int(options.rule is not None), int(options.inexactness is not None)]
    for layer in layers:
        layout = layer.layout
        parts += [*layer.grid.to_json().values(), *layout.shape, layout.axis, layout.blocks, layout.group_size]
    return zlib.crc32(" ".join(map(str, parts)).encode())


def merge(
    base: Optimizer, layers: Sequence[Layer], counters: dict[str, int], tensors: dict[str, Tensor]
) -> dict[str, Any]:
    retract(base)
    packed = base.state_dict()
    keys = {
        id(parameter): key
        for group, packed_group in zip(base.param_groups, packed["param_groups"], strict=True)
        for parameter, key in zip(group["params"], packed_group["params"], strict=True)
        if parameter.requires_grad
    }
    state = {key: dict(entry) for key, entry in packed["state"].items()}
    for layer in layers:
        entry = state.setdefault(keys.get(id(layer.parameter), min(keys.values(), default=0)), {})
        entry |= {f"admm{layer.index}_{name}": tensor for name, tensor in _stored(layer).items()}
        if layer.index == 0:
            entry |= {f"admm0_{name}": tensor for name, tensor in tensors.items()}
    extra = {f"admm_{name}": value for name, value in (counters | {"version": VERSION}).items()}
    return packed | {"state": state, "param_groups": [group | extra for group in packed["param_groups"]]}


def announce(base: Optimizer, packed: dict[str, Any]) -> None:
    """Show the keys of a merged state_dict in the live optimizer, without values, until `retract`.

    From a flattened checkpoint, torch.distributed.checkpoint hands back only the keys that it finds there.
    """
    for group, packed_group in zip(base.param_groups, packed["param_groups"], strict=True):
        group.update(dict.fromkeys(key for key in packed_group if key.startswith("admm_")))
        for parameter, key in zip(group["params"], packed_group["params"], strict=True):
            for name in filter(_KEY.fullmatch, packed["state"].get(key, ())):
                base.state[parameter][name] = None


def retract(base: Optimizer) -> None:
    """Undo `announce`. An optimizer such as Adam takes any key for a sign that it has made its own state."""
    if "admm_version" not in base.param_groups[0]:
        return
    for group in base.param_groups:
        for key in [key for key in group if key.startswith("admm_")]:
            del group[key]
    for parameter, entry in list(base.state.items()):
        for name in list(filter(_KEY.fullmatch, entry)):
            del entry[name]
        if not entry:
            del base.state[parameter]


def split(
    packed: dict[str, Any], layers: Sequence[Layer], options: Options
) -> tuple[dict[str, Any], dict[int, dict[str, Tensor]], dict[str, int]]:
    """Check a state_dict. Return the base optimizer's part, each layer's tensors by its index, and the counters."""
    first = (packed.get("param_groups") or [{}])[0]
    counters = {key.removeprefix("admm_"): int(value) for key, value in first.items() if key.startswith("admm_")}
    if "version" not in counters:
        raise QadmmError(
            "This state_dict is not an ADMMQuantizer's. Load a plain one into the base optimizer instead. "
            "Load a flattened distributed checkpoint into a new ADMMQuantizer."
        )
    refuse_newer("This state_dict has version", counters["version"], VERSION)
    if counters["signature"] != signature(layers, options):
        raise QadmmError("This state_dict was saved with another model, grid, group_size, method or kind of penalty.")
    tensors: dict[int, dict[str, Tensor]] = defaultdict(dict)
    state: dict[Any, dict[str, Any]] = defaultdict(dict)
    for key, entry in packed["state"].items():
        for name, value in entry.items():
            if match := _KEY.fullmatch(name):
                tensors[int(match[1])][match[2]] = value
            else:
                state[key][name] = value
    for saved in tensors.values():
        if (both := saved.get("softness")) is not None:
            has_gain = counters["version"] > 1 and both.is_complex()  # a cast to a real type drops it
            gain = both.imag if has_gain else torch.ones_like(both.real)
            saved |= {"softness": both.real, "gain": gain}
    groups = [{k: v for k, v in group.items() if not k.startswith("admm_")} for group in packed["param_groups"]]
    return packed | {"state": dict(state), "param_groups": groups}, tensors, counters


def _stored(layer: Layer) -> dict[str, Tensor]:
    tensors = {name: layer.get(name) for name in layer.state}
    if "gain" in tensors:
        tensors["softness"] = torch.complex(tensors["softness"], tensors.pop("gain"))
    return tensors
