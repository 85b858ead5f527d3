"""Reads a pickle as a description of its objects. Nothing that it names is imported or called."""

import pickle
import re
from collections.abc import Callable
from typing import IO, Any

import numpy as np

from qadmm.errors import QadmmError

_RUNS_PROGRAMS = re.compile(
    r"(os|posix|nt|subprocess|runpy|pty|shutil)\.(?!stat_result|terminal_size|_Environ)\w+"
    r"|(builtins|__builtin__)\.(eval|exec|open|__import__)"
)
"""These would not run either. They are refused to warn the user against opening the file elsewhere."""


class Inert:
    """Stands in for an object in a pickle, and only keeps what the pickle would have built it from."""

    origin = ""
    """The class or function that the pickle named, such as "collections.OrderedDict"."""
    args: tuple[Any, ...]
    state: Any
    entries: dict[Any, Any]

    def __new__(cls, *args: Any, **_: Any) -> "Inert":
        if _RUNS_PROGRAMS.fullmatch(cls.origin):
            raise QadmmError(f"it calls {cls.origin}, so unpickling it would run code. Do not trust it")
        self = super().__new__(cls)
        self.args, self.state, self.entries = args, None, {}
        return self

    def __call__(self, *args: Any) -> "Inert":
        return Inert(*args)

    def __setstate__(self, state: Any) -> None:
        self.state = state

    def __setitem__(self, key: Any, value: Any) -> None:
        self.entries[key] = value

    def append(self, value: Any) -> None:
        self.entries[len(self.entries)] = value

    add = append


class _Reader(pickle._Unpickler):  # the one in C allocates as much as a damaged file asks for
    def find_class(self, module: str, name: str) -> type[Inert]:
        return type("Inert", (Inert,), {"origin": f"{module}.{name}"})


def read_inert(file: IO[bytes], persistent: Callable[[Any], Any] | None = None) -> Any:
    """The next pickle in `file`: plain values and containers, with an `Inert` for every other object.

    `persistent` is given each reference to data outside the pickle. Python 2's strings come as Latin-1 text.
    """
    reader = _Reader(file, encoding="latin1")
    if persistent is not None:
        reader.persistent_load = persistent  # type: ignore[method-assign,assignment]
    return reader.load()


def as_integers(value: Any) -> np.ndarray:
    """The values of an inert NumPy array or scalar of integers, or of a list of such."""
    if not isinstance(value, Inert):
        return np.asarray([as_integers(item) for item in value] if isinstance(value, list) else int(value))
    if value.origin.endswith("._frombuffer"):
        data, dtype, shape, order = value.args
    elif value.origin.endswith(".scalar"):
        (dtype, data), shape, order = value.args, (), "C"
    else:
        *_, shape, dtype, fortran, data = value.state
        order = "F" if fortran else "C"
    if not re.fullmatch(r"[iu][1248]", dtype.args[0]):
        raise ValueError(f"an array holds {dtype.args[0]}, not integers")
    return np.frombuffer(as_bytes(data), np.dtype(dtype.state[1] + dtype.args[0])).reshape(shape, order=order)


def as_bytes(value: Any) -> bytes:
    """Bytes, in any of the ways that Python's versions and protocols write them."""
    text = value.args[0] if isinstance(value, Inert) else value
    return text.encode("latin1") if isinstance(text, str) else bytes(memoryview(text))
