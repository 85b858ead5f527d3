"""The layout of the optimizer's state_dict, in every released version.

It has only `state` and `param_groups`, because torch.distributed.checkpoint keeps nothing else. The tensors of the
i-th quantized parameter have the keys admm{i}_NAME. Those of a frozen parameter sit with a trainable one, because the
optimizer may lack it and distributed checkpoints drop it. Tensors of the run as a whole sit with the first layer's.

torch.distributed.checkpoint refuses a checkpoint that lacks a key of the live optimizer, or has a tensor of another
shape. So a later version can add a key only under a new option. All else that is new goes into the record: JSON text
under `admm_signature`, a key that every version has. No cast of the state's tensors can change it.
"""

import json
import re
import zlib
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor
from torch.optim import Optimizer

from qadmm.errors import QadmmError, refuse_newer
from qadmm.training.options import Options
from qadmm.weights import Scheme

VERSION = 5
TENSOR_KEY = re.compile(r"admm(\d+)_(\w+)")
GROUP_PREFIX = "admm_"


@dataclass
class QuantizerState:
    """The quantizer's part of a state_dict."""

    signature: int
    counters: dict[str, int]
    """step, started and held, and under consensus which rank this is."""
    tensors: dict[int, dict[str, Tensor]]
    """By the index of the layer."""
    numbers: dict[str, list[float]] = field(default_factory=dict)
    """Fields of the state that have one number for each layer."""
    pruned: list[int] = field(default_factory=list)
    """The layers that keep their zeros."""
    base_is_placeholder: bool = False
    """Whether the base optimizer's state was made only to show its keys. See `checkpoint.template`."""
    ranges: dict[str, list[float]] | None = None
    """The state of each learned activation range, if activations are quantized."""
    began_calibrated: bool | None = None
    """Whether the run began at calibrated weights. None before version 5."""


def signature(schemes: Sequence[Scheme], options: Options, activations: Mapping[str, str]) -> int:
    """A number that changes with whatever gives the stored tensors their meaning."""
    parts: list[Any] = [options.method, int(options.rule is not None), int(options.inexactness is not None)]
    parts += ["compact"] if options.compact_state else []
    for scheme in schemes:
        layout = scheme.layout
        parts += [*scheme.grid.to_json().values(), *layout.shape, layout.axis, layout.blocks, layout.group_size]
    parts += activations.values()
    return zlib.crc32(" ".join(map(str, parts)).encode())


def merge(base: Optimizer, parameters: Sequence[Tensor], contents: QuantizerState) -> dict[str, Any]:
    """The base optimizer's state_dict with `contents` in it. `parameters` are the layers'."""
    packed = base.state_dict()
    keys = {
        id(parameter): key
        for group, packed_group in zip(base.param_groups, packed["param_groups"], strict=True)
        for parameter, key in zip(group["params"], packed_group["params"], strict=True)
        if parameter.requires_grad
    }
    state = {key: dict(entry) for key, entry in packed["state"].items()}
    for index, tensors in contents.tensors.items():
        if tensors:
            entry = state.setdefault(keys.get(id(parameters[index]), min(keys.values(), default=0)), {})
            entry |= {f"admm{index}_{name}": tensor for name, tensor in tensors.items()}
    record = {
        "needs": f"a qadmm that reads version {VERSION}",  # earlier releases quote this in their error
        "signature": contents.signature,
        "numbers": contents.numbers,
        "pruned": contents.pruned,
        "base_is_placeholder": contents.base_is_placeholder,
        "ranges": contents.ranges,
        "began_calibrated": contents.began_calibrated,
    }
    values = contents.counters | {"version": VERSION, "signature": json.dumps(record)}
    extra = {GROUP_PREFIX + name: value for name, value in values.items()}
    return packed | {"state": state, "param_groups": [group | extra for group in packed["param_groups"]]}


def split(packed: dict[str, Any]) -> tuple[dict[str, Any], QuantizerState]:
    """The inverse of `merge`, for any version: the base optimizer's state_dict, and ours."""
    first = (packed.get("param_groups") or [{}])[0]
    values = {key.removeprefix(GROUP_PREFIX): value for key, value in first.items() if key.startswith(GROUP_PREFIX)}
    if values.get("version") is None:
        raise QadmmError(
            "This state_dict is not an ADMMQuantizer's. Load a plain one into the base optimizer instead. "
            "Load a flattened distributed checkpoint into a new ADMMQuantizer."
        )
    version, record = int(values.pop("version")), values.pop("signature", None)
    refuse_newer("This state_dict has version", version, VERSION)
    tensors: dict[int, dict[str, Tensor]] = defaultdict(dict)
    state: dict[Any, dict[str, Any]] = defaultdict(dict)
    for key, entry in packed["state"].items():
        for name, value in entry.items():
            if not (match := TENSOR_KEY.fullmatch(name)):
                state[key][name] = value
            elif isinstance(value, Tensor):
                tensors[int(match[1])][match[2]] = value
    try:
        counters = {name: int(value) for name, value in values.items()}
        contents = (
            _read_record(record, counters, tensors) if version > 2 else QuantizerState(int(record), counters, tensors)
        )
    except (KeyError, TypeError, ValueError) as error:
        raise QadmmError(f"This state_dict's admm_ entries in param_groups are damaged ({error!r}).") from error
    _read_softness(contents, version)
    groups = [{k: v for k, v in group.items() if not k.startswith(GROUP_PREFIX)} for group in packed["param_groups"]]
    return packed | {"state": dict(state), "param_groups": groups}, contents


def began_calibrated(contents: QuantizerState, options: Options) -> bool:
    """Before version 5, only the softness with which the layers began tells."""
    if contents.began_calibrated is not None:
        return contents.began_calibrated
    softness = [tensors["softness"] for tensors in contents.tensors.values() if "softness" in tensors]
    return bool(softness) and all(one == options.constants.calibrated_softness for one in softness)


def _read_record(text: str, counters: dict[str, int], tensors: dict[int, dict[str, Tensor]]) -> QuantizerState:
    record = json.loads(text)
    fields = record["numbers"], record["pruned"], record["base_is_placeholder"], record.get("ranges")
    return QuantizerState(record["signature"], counters, tensors, *fields, record.get("began_calibrated"))


def _read_softness(contents: QuantizerState, version: int) -> None:
    """Version 1 has no gain, and version 2 has it as the imaginary part of the softness.

    Where a cast has dropped that part, the gain is 0, and so is measured anew.
    """
    gains = []
    for _, tensors in sorted(contents.tensors.items()):
        if (softness := tensors.get("softness")) is not None:
            tensors["softness"] = softness.real
            if version < 3:
                gains.append(1.0 if version == 1 else float(softness.imag) if softness.is_complex() else 0.0)
    if gains:
        contents.numbers["gain"] = gains
