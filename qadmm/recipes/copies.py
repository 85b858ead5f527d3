"""Finds the copies of a model's weights in a checkpoint, however they are nested or prefixed."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from torch import Tensor

_USUAL_KEYS = {
    "state_dict",
    "model_state_dict",
    "model",
    "model_state",
    "net",
    "network",
    "module",
    "weights",
    "student",
}
_SIDE_COPY = re.compile(r"(?<![a-z])(ema|swa|avg|averaged?|shadow|teacher|momentum|target|optim\w*)(?![a-z])", re.I)
_WRAPPERS = {"module", "_orig_mod", "_checkpoint_wrapped_module"}
_RENAMED = (
    (r"(denselayer\d+\.(?:norm|conv))\.([12])\.", r"\1\2."),
    (r"\.mlp\.linear_1\.", ".mlp.0."),
    (r"\.mlp\.linear_2\.", ".mlp.3."),
)
"""The names in torchvision's published DenseNets and ViTs, and what its models call them now."""


@dataclass(frozen=True)
class Copy:
    """One state_dict in a checkpoint."""

    key: str
    """Where it lies: the keys that lead to it and the prefix of its names, joined by dots. "." is the top."""
    tensors: dict[str, Tensor]
    """Under the model's names, where the model has them."""


def find_copies(saved: Any, own: Collection[str]) -> list[Copy]:
    """The copies that have most of the names in `own`. The trained one comes before averages and teachers."""
    names = {_unwrapped(name): name for name in own}
    is_pruned = any(name.endswith("_orig") for name in own)
    found = []
    for place, value in walk(saved):
        if isinstance(value, Mapping):
            tensors = {key: item for key, item in value.items() if isinstance(key, str) and isinstance(item, Tensor)}
            found += _copies_in(place, tensors if is_pruned else _unmasked(tensors), names) if tensors else []
    counts = [_count(copy.tensors.keys() & names.values()) for copy in found]
    most = max(counts, default=0)
    best = [copy for copy, count in zip(found, counts, strict=True) if count == most]
    return sorted(best, key=lambda copy: (bool(_SIDE_COPY.search(copy.key)), _unusual_parts(copy.key)))


def walk(saved: Any) -> Iterator[tuple[tuple[str, ...], Any]]:
    """Every value inside `saved`, with the keys that lead to it. A container is entered once."""
    waiting: list[tuple[tuple[str, ...], Any]] = [((), saved)]
    seen = set()
    while waiting:
        place, value = waiting.pop()
        if not isinstance(value, Mapping | list | tuple):
            yield place, value
        elif id(value) not in seen:
            seen.add(id(value))
            yield place, value
            items = value.items() if isinstance(value, Mapping) else enumerate(value)
            waiting += reversed([((*place, str(key)), item) for key, item in items])


def _copies_in(place: tuple[str, ...], tensors: dict[str, Tensor], names: Mapping[str, str]) -> list[Copy]:
    """One copy for each prefix under which most names match, as a Lightning module's `model.` and `ema.` do."""
    matches: dict[str, dict[str, str]] = defaultdict(dict)  # prefix -> the model's name -> the checkpoint's
    for key in sorted(tensors, key=len):
        for start in (0, *(dot.end() for dot in re.finditer(r"\.", key))):
            if name := _own_name(key[start:], names):
                matches[key[:start]].setdefault(name, key)
    most = max(map(_count, matches.values()), default=0)
    prefixes: dict[frozenset[str], str] = {}  # `net.` and `net.module.` lead to the same tensors
    for prefix, match in matches.items():
        if _count(match) == most:
            prefixes.setdefault(frozenset(match.values()), prefix)
    position = {key: number for number, key in enumerate(tensors)}
    ordered = [prefixes[keys] for keys in sorted(prefixes, key=lambda keys: min(map(position.__getitem__, keys)))]
    copies = []
    for prefix in ordered or [""]:
        inner = tuple(other for other in ordered if other != prefix and other.startswith(prefix))
        renamed = {key: name for name, key in matches[prefix].items()}
        held = {
            renamed.get(key) or key.removeprefix(prefix): tensor
            for key, tensor in tensors.items()
            if key.startswith(prefix) and not key.startswith(inner)
        }
        copies.append(Copy(".".join([*place, prefix]).strip(".") or ".", held))
    return copies


def _count(names: Iterable[str]) -> int:
    """A copy is no less whole for lacking BatchNorm's counters."""
    return sum(not name.endswith("num_batches_tracked") for name in names)


def _unmasked(tensors: dict[str, Tensor]) -> dict[str, Tensor]:
    """Multiply out the masks of `torch.nn.utils.prune`."""
    tensors = dict(tensors)
    for name in [key.removesuffix("_orig") for key in tensors if key.endswith("_orig")]:
        if f"{name}_mask" in tensors and tensors[f"{name}_mask"].shape == tensors[f"{name}_orig"].shape:
            tensors[name] = tensors.pop(f"{name}_orig") * tensors.pop(f"{name}_mask")
    return tensors


def _own_name(key: str, names: Mapping[str, str]) -> str | None:
    name = _unwrapped(key)
    for old, new in _RENAMED:
        name = name if name in names else re.sub(old, new, name)
    return names.get(name)


def _unwrapped(name: str) -> str:
    *modules, last = name.split(".")
    return ".".join([*(part for part in modules if part not in _WRAPPERS), last])


def _unusual_parts(key: str) -> int:
    return sum(part not in _USUAL_KEYS for part in key.split(".") if part)
