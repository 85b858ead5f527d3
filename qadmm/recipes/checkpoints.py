"""Fills a model with pretrained weights, in the forms that people save them."""

import re
from collections import OrderedDict
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from torch import Tensor, nn

from qadmm.errors import QadmmError, listed, unknown
from qadmm.model import check_finite
from qadmm.recipes.copies import Copy, find_copies, walk
from qadmm.recipes.torch_files import CONVERT, PickledModel
from qadmm.recipes.weight_files import read_weights

_BESIDE_THE_MODEL = re.compile(
    r"(loss|criterion|optimizer|scheduler|scaler|(train_|val_|test_)?(metric|acc))\w*\..*"
    r"|(.*\.)?(total_ops|total_params|num_batches_tracked)"
)
"""Tensors that training scripts and profilers leave in a state_dict."""


def load_checkpoint(model: nn.Module, path: Path, key: str | None = None, new_head: bool = False) -> list[str]:
    """Read a checkpoint and `fill` the model from it."""
    return fill(model, read_weights(path), path, key, new_head)


def fill(model: nn.Module, saved: Any, path: Path, key: str | None = None, new_head: bool = False) -> list[str]:
    """Fill the model from a checkpoint's contents, or name every key that does not fit and leave the model unchanged.

    `key` chooses among several copies of the weights. With `new_head`, the layer that scores the classes keeps the
    values that it has. Returns what the user should be told.
    """
    own = model.state_dict(keep_vars=True)
    fits = [_Fit(model, own, copy, new_head) for copy in find_copies(saved, own)]
    fitting = [fit for fit in fits if not fit.faults()]
    wholes = [value.origin for _, value in walk(saved) if isinstance(value, PickledModel)]
    if wholes and not any(fit.copy.tensors.keys() & own.keys() for fit in fits):
        raise QadmmError(f"{path} is a pickled whole model ({wholes[0]}), and opening it could run any code. {CONVERT}")
    if not fits:
        raise QadmmError(f"{path} holds no state_dict: no mapping from names to tensors.")
    chosen = (fitting or fits)[0] if key is None else _named(fits, key)
    if faults := chosen.faults():
        raise QadmmError(f"{path} does not fit the model: {'; '.join(faults)}.{chosen.way_on()}")
    chosen.load(path)
    notes = [f"Passed over in the checkpoint: {listed(chosen.ignored)}"] if chosen.ignored else []
    if others := [fit.copy.key for fit in fitting if fit is not chosen]:
        notes.append(f"Took the weights under '{chosen.copy.key}'. --checkpoint-key chooses others: {listed(others)}")
    elif wholes:
        notes.append(f"Took the weights under '{chosen.copy.key}', and passed over a pickled {wholes[0]}")
    return notes + ([f"New head: {listed(chosen.head)}"] if chosen.head else [])


def classes_in(model: nn.Module, saved: Any) -> int | None:
    """The rows that the checkpoint has for the model's last matrix, if it has that."""
    own = model.state_dict(keep_vars=True)
    fits = [_Fit(model, own, copy, new_head=False) for copy in find_copies(saved, own)]
    heads = (fit.copy.tensors.get(fit.last) for fit in fits)
    return next((len(head) for head in heads if head is not None and head.dim()), None)


def _named(fits: list["_Fit"], key: str) -> "_Fit":
    """A copy by its whole key, or by its first or last parts."""
    exact = [fit for fit in fits if fit.copy.key == key]
    found = exact or [fit for fit in fits if f".{key.strip('.')}." in f".{fit.copy.key}."]
    if len(found) != 1:
        raise unknown("checkpoint key", key, [fit.copy.key for fit in fits])
    return found[0]


class _Fit:
    """How one copy's tensors line up with the model's."""

    def __init__(self, model: nn.Module, own: Mapping[str, Any], copy: Copy, new_head: bool) -> None:
        self.model, self.own, self.copy = model, own, copy
        self.tensors = {name: value for name, value in own.items() if isinstance(value, Tensor)}
        self.last = next((name for name in reversed(self.tensors) if self.tensors[name].dim() > 1), "")
        self.head = self._head() if new_head else []
        unsaved = {name for name, _ in model.named_buffers()} - own.keys()
        extra = [name for name in copy.tensors if name not in own]
        self.ignored = [name for name in extra if name in unsaved or self._is_harmless(name)]
        self.state = {name: value for name, value in copy.tensors.items() if name not in self.ignored}
        given = {id(own[name]): value for name, value in self.state.items() if name in self.tensors}
        for name, value in own.items():
            if name in self.head or (name not in self.state and name.endswith("num_batches_tracked")):
                self.state[name] = value  # the checkpoint may be older than this counter
            elif id(value) in given:
                self.state.setdefault(name, given[id(value)])  # safetensors keeps one name of a tied weight

    def faults(self) -> list[str]:
        own, state = self.tensors, self.state
        shared = [name for name in own if name in state]
        faults = {
            "missing keys": [name for name in self.own if name not in state],
            "extra keys": [name for name in state if name not in self.own],
            "misshapen keys": [
                f"{name} (checkpoint {list(state[name].shape)}, model {list(own[name].shape)})"
                for name in shared
                if state[name].shape != own[name].shape
            ],
            "no float values in": [name for name in shared if not _can_fill(own[name], state[name])],
        }
        found = [f"{fault} {listed(names)}" for fault, names in faults.items() if names]
        if self._differs_in_classes(self.last) and not self.head:
            found.append(f"it was trained for {len(state[self.last])} classes, and the model has {len(own[self.last])}")
        return found

    def way_on(self) -> str:
        """The flags that would help, if the head is all that does not fit."""
        if self.head or _Fit(self.model, self.own, self.copy, new_head=True).faults():
            return ""
        count = len(self.state[self.last]) if self._differs_in_classes(self.last) else 0
        keep = f", or keep this one with --set model.classes={count}" if count > len(self.own[self.last]) else ""
        return f" Give --new-head to train a new last layer{keep}."

    def load(self, path: Path) -> None:
        checked = {name for name, _ in self.model.named_parameters()} | {n for n in self.own if ".running_" in n}
        check_finite((f"{n} of {path}", value.float()) for n, value in self.state.items() if n in checked)
        state = OrderedDict(self.state)
        state._metadata = getattr(self.own, "_metadata", None)  # type: ignore[attr-defined]  # the modules' versions
        self.model.load_state_dict(state)

    def _head(self) -> list[str]:
        """The last layer and what follows it, and any other that scores the classes, such as an auxiliary head."""
        names, layer = list(self.tensors), self.last[: self.last.rfind(".") + 1]
        first = next((i for i, name in enumerate(names) if name[: name.rfind(".") + 1] == layer), 0)
        return [name for i, name in enumerate(names) if i >= first or self._differs_in_classes(name)]

    def _differs_in_classes(self, name: str) -> bool:
        given, own = self.copy.tensors.get(name), self.tensors.get(name)
        if given is None or own is None or not given.dim() or given.shape[1:] != own.shape[1:]:
            return False
        return own.shape[:1] == self.tensors[self.last].shape[:1] != given.shape[:1]

    def _is_harmless(self, name: str) -> bool:
        """Whether a tensor that the model lacks is a record, rather than a sign of another architecture."""
        value = self.copy.tensors[name]
        of_the_head = (self.last.rpartition(".")[0] + ".", "pooler.") if self.head else ()
        if _BESIDE_THE_MODEL.fullmatch(name) or name.startswith(of_the_head):
            return True
        return not name.endswith(("weight", "bias")) and (
            not value.is_floating_point() or value.dim() == 0 or (value.dim() == 1 and "." not in name)
        )


def _can_fill(own: Tensor, given: Tensor) -> bool:
    """Integer codes, or a tensor without data, would be copied into a float weight without complaint."""
    return given is own or (not given.is_meta and (given.is_floating_point() or not own.is_floating_point()))
