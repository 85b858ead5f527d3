"""The error that bad input raises, helpers that word it, and warnings."""

import difflib
import importlib
import re
import sys
import warnings
from collections.abc import Iterable
from types import FrameType, ModuleType

_INNER_PACKAGES = "qadmm", "torch", "contextlib"
_NO_MEMORY = re.compile(
    r"can't allocate memory|cannot allocate memory|not enough memory|out of memory|bad_alloc|can't start new thread"
    r"|_STATUS_ALLOC_FAILED",
    re.IGNORECASE,
)


class QadmmError(ValueError):
    """Input that qadmm cannot use. The message names the cause."""


class MissingExtraError(QadmmError, ImportError):
    """An optional dependency is not installed."""


def unknown(kind: str, name: object, choices: Iterable[str]) -> QadmmError:
    """Build the error for a name that is none of `choices`, suggesting the nearest."""
    options = list(choices)
    nearest = difflib.get_close_matches(str(name).lower(), options, n=1, cutoff=0.5)
    nearest = nearest or (options if len(options) == 1 else [])
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    return QadmmError(f"Unknown {kind} {name!r}.{hint} Choices: {listed(options, 20)}.")


def listed(names: Iterable[str], most: int = 5) -> str:
    """Join names for a message, cutting a long list short."""
    items = list(names)
    rest = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(items[:most]) + rest


def is_out_of_memory(error: BaseException | None) -> bool:
    """Whether an allocation failed, on any device. On a CPU, torch raises a plain RuntimeError for that."""
    if isinstance(error, RuntimeError | OSError):
        return type(error).__name__ == "OutOfMemoryError" or _NO_MEMORY.search(str(error)) is not None
    return isinstance(error, MemoryError)


def warn_user(message: str) -> None:
    """Warn at the caller's own line. Its depth varies, since many entry points share their code."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] in _INNER_PACKAGES:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def refuse_newer(subject: str, version: int, newest: int) -> None:
    """`subject` is the start of a sentence that goes on with the version."""
    if version > newest:
        raise QadmmError(f"{subject} {version}, and this qadmm reads up to {newest}. Upgrade qadmm.")


def require(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f'This needs {module.partition(".")[0]}. In a clone of qadmm, run: pip install ".[{extra}]"'
        ) from error
