"""Models whose weights accelerate keeps on the CPU or on disk, and loads for each module's turn."""

import dataclasses
import itertools
import platform
import shutil
import tempfile
import weakref
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import filelock
import torch
from torch import Tensor, nn

from qadmm.model.hooks import set_until_exit
from qadmm.weights import QuantizedWeight

_PREFIX = "qadmm-spill-"
_MARK = f"locked-on-{platform.node()}"  # another machine that shares the folder may not see the lock


@dataclass(frozen=True)
class Offloaded:
    """Where the values of a tensor on the meta device are: under a name in the map of each of some hooks."""

    homes: list[tuple[Any, str]]
    dtype: torch.dtype

    @property
    def device(self) -> torch.device:
        """Where it is used."""
        return torch.device(self.homes[0][0].execution_device or "cpu")

    def load(self) -> Tensor:
        hook, name = self.homes[0]
        return hook.weights_map[name].detach().to(self.device, self.dtype)

    def override(self, values: Callable[[], Tensor], undo: ExitStack) -> None:
        """Make the model load these values from now on. What holds the old ones, such as a file, is not written."""
        for hook, name in self.homes:
            undo.callback(setattr, hook, "weights_map", old := hook.weights_map)
            base, overrides = (old.base, old.overrides) if isinstance(old, _Overlay) else (old, {})
            hook.weights_map = _Overlay(base, overrides | {name: values})
            hook.tied_params_names = set()  # those share memory by address, and each load now has a new one


@dataclass(frozen=True)
class _Overlay(Mapping[str, Tensor]):
    base: Mapping[str, Tensor]
    overrides: dict[str, Callable[[], Tensor]]

    def __getitem__(self, name: str) -> Tensor:
        return self.overrides[name]() if name in self.overrides else self.base[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.base)

    def __len__(self) -> int:
        return len(self.base)


def offloaded(model: nn.Module) -> dict[int, Offloaded]:
    """The offloaded parameters and buffers by their id, which lasts only until the model's next ordinary call."""
    found: dict[int, Offloaded] = {}
    for module, hook in _hooks(model):
        options = {"recurse": hook.place_submodules, "remove_duplicate": False}
        for name, tensor in (*module.named_parameters(**options), *module.named_buffers(**options)):
            if tensor.is_meta:
                found.setdefault(id(tensor), Offloaded([], tensor.dtype)).homes.append((hook, name))
    return found


@contextmanager
def loading_disabled(model: nn.Module) -> Iterator[None]:
    """Keep the hooks from swapping tensors in and out, which would disturb the other passes that wait in a module."""
    with ExitStack() as stack:
        for _, hook in list(_hooks(model)):
            set_until_exit(stack, hook, "offload", False)
        yield


def _hooks(model: nn.Module) -> Iterator[tuple[nn.Module, Any]]:
    for module in model.modules():
        outer = getattr(module, "_hf_hook", None)
        yield from ((module, hook) for hook in getattr(outer, "hooks", [outer]) if getattr(hook, "offload", False))


class Spill:
    """Keeps tensors in temporary files, for a model that leaves no room for them in memory."""

    def __init__(self) -> None:
        _remove_abandoned()
        self.folder, self._numbers = Path(tempfile.mkdtemp(prefix=_PREFIX)), itertools.count()
        lock = _lock_of(self.folder)
        with suppress(OSError, NotImplementedError):  # some network file systems have no locks
            lock.acquire()
            (self.folder / _MARK).touch()
        weakref.finalize(self, _remove, self.folder, lock)

    def put(self, tensor: Tensor) -> "Spilled":
        return Spilled(tensor, self, self.folder / str(next(self._numbers)))


def _lock_of(folder: Path) -> filelock.BaseFileLock:
    return filelock.FileLock(folder / "lock", timeout=0, thread_local=False)


def _remove(folder: Path, lock: filelock.BaseFileLock) -> None:
    lock.release()
    shutil.rmtree(folder, ignore_errors=True)


def _remove_abandoned() -> None:
    """Those of this machine's killed runs, which may be as large as a model. A run that is alive holds its lock."""
    for folder in Path(tempfile.gettempdir()).glob(f"{_PREFIX}*"):
        with suppress(OSError, NotImplementedError):  # filelock's Timeout is an OSError
            if not folder.is_symlink() and (folder / _MARK).exists():
                (lock := _lock_of(folder)).acquire()
                _remove(folder, lock)


class Spilled:
    """A tensor in a file that lasts as long as this object."""

    def __init__(self, tensor: Tensor, spill: Spill, path: Path) -> None:
        self._spill, self._path = spill, path
        self._device, self._dtype, self._shape = tensor.device, tensor.dtype, tensor.shape
        path.write_bytes(tensor.detach().cpu().contiguous().view(-1).view(torch.uint8).numpy().data)

    def load(self) -> Tensor:
        """On the CPU this maps the file: it takes memory only while it is held, and writes to it are kept."""
        options: dict[str, Any] = {"dtype": self._dtype, "device": "cpu"}
        size = self._shape.numel()
        values = torch.from_file(str(self._path), True, size, **options) if size else torch.empty(0, **options)
        return values.view(self._shape).to(self._device)

    def __del__(self) -> None:
        with suppress(OSError):  # Windows keeps a file that is mapped
            self._path.unlink()


def on_disk(weight: QuantizedWeight, spill: Spill) -> QuantizedWeight:
    """The same weight on the CPU, with tensors that take memory only while they are used."""
    if isinstance(weight, _WeightOnDisk):
        return weight
    fields: dict[str, Any]
    fields = {key: spill.put(one.cpu()) if isinstance(one, Tensor) else one for key, one in vars(weight).items()}
    return _WeightOnDisk(**fields)


class _WeightOnDisk(QuantizedWeight):
    def __getattribute__(self, name: str) -> Any:
        value = super().__getattribute__(name)
        return value.load() if isinstance(value, Spilled) else value

    def __reduce__(self) -> tuple[Any, ...]:
        """Copies and pickles are plain weights."""
        return QuantizedWeight, tuple(getattr(self, field.name) for field in dataclasses.fields(self))
