"""The folder from which a calibration resumes."""

import zlib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any
from urllib.parse import quote

import torch
from torch import Tensor

from qadmm.files import PathLike, StateFormat
from qadmm.weights import QuantizedWeight, Scheme

_ADVICE = "Delete the folder to start anew, or give another one."
_RUN = StateFormat("qadmm calibration", 1, "a checkpoint of qadmm.calibrate", _ADVICE)
_WEIGHT = StateFormat("qadmm solved weight", 1, "a weight that qadmm.calibrate solved", _ADVICE)


class SolvedWeights:
    """One file for each solved weight, so that each is written once. Biases are corrected anew on resuming."""

    def __init__(self, folder: PathLike) -> None:
        self.folder = Path(folder)

    def claim(self, identity: Mapping[str, Any]) -> None:
        """Record what this run depends on, or refuse a folder that holds the weights of another run."""
        path = self.folder / "calibration.pt"
        if self._files():
            _RUN.check_identity(self.folder, _RUN.read(path)["identity"] if path.exists() else {}, identity)
        else:
            _RUN.write(path, {"identity": dict(identity)})

    def add(self, name: str, weight: QuantizedWeight) -> None:
        path = self.folder / f"{quote(name, safe='')}.solved"
        _WEIGHT.write(path, {"name": name, "weight": weight_state(weight)})

    def solved(self) -> dict[str, QuantizedWeight]:
        """Their tensors stay on disk until they are used."""
        states = (_WEIGHT.read(path, mmap=True) for path in self._files())
        return {state["name"]: weight_from_state(state["weight"]) for state in states}

    def _files(self) -> list[Path]:
        return sorted(self.folder.glob("*.solved"))


def weight_state(weight: QuantizedWeight) -> dict[str, Any]:
    """A weight as plain values and tensors on the CPU."""
    tensors = {key: value.cpu() for key in vars(weight) if isinstance(value := getattr(weight, key), Tensor)}
    return {"scheme": weight.scheme.to_json(), "tensors": tensors}


def weight_from_state(state: Mapping[str, Any]) -> QuantizedWeight:
    scheme = Scheme.from_json(state["scheme"])
    return QuantizedWeight(grid=scheme.grid, layout=scheme.layout, **state["tensors"])


def checksum(tensors: Iterable[Tensor]) -> int:
    """A CRC of the tensors' bytes, in order."""
    value = 0
    for tensor in tensors:
        dense = tensor.detach().to_dense().cpu().contiguous()
        value = zlib.crc32(dense.view(-1).view(torch.uint8).numpy().data, value)
    return value
