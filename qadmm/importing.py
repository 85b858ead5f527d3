"""Lets `import qadmm` register things with other libraries without importing them."""

import importlib.util
import sys
from collections.abc import Callable
from contextlib import suppress
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any


def after_import(name: str, action: Callable[[ModuleType], None]) -> None:
    """Call `action` with the module `name`: now if it has been imported, and otherwise as soon as it is."""
    if sys.modules.get(name) is not None:
        action(sys.modules[name])
    else:
        sys.meta_path.insert(0, _Watcher(name, action))


def allow_packed_pickles(serialization: ModuleType) -> None:
    """Let `torch.load(weights_only=True)` read packed weights, although their module may not be imported yet."""
    paths = ("qadmm.runtime.tensor._unpickle", "qadmm.export.packed.tensor._unpickle")
    # It is listed under its own name too, as the real function may take over the paths in the middle of a load.
    serialization.add_safe_globals([_unpickle_packed, *((_unpickle_packed, path) for path in paths)])


def register_with_transformers(_: ModuleType) -> None:
    """Let `from_pretrained` open qadmm's folders. A transformers that is too old for that must still import."""
    with suppress(ImportError):
        importlib.import_module("qadmm.integrations.pretrained")


def _unpickle_packed(*arguments: Any) -> Any:
    from qadmm.runtime.tensor import _unpickle

    return _unpickle(*arguments)


class _Watcher:
    """A finder for one module. It leaves the search to the other finders, and wraps the loader that they give."""

    def __init__(self, name: str, action: Callable[[ModuleType], None]) -> None:
        self.name, self.action, self.searching = name, action, False

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if name != self.name or self.searching:
            return None
        self.searching = True
        try:
            spec = importlib.util.find_spec(name)
        finally:
            self.searching = False
        if spec is not None and spec.loader is not None:
            spec.loader = _WatchedLoader(spec, self)  # type: ignore[assignment]
        return spec


class _WatchedLoader:
    def __init__(self, spec: ModuleSpec, watcher: _Watcher) -> None:
        self._loader: Any = spec.loader
        self._spec, self._watcher = spec, watcher

    def __getattr__(self, name: str) -> Any:
        return getattr(self._loader, name)

    def exec_module(self, module: ModuleType) -> None:
        module.__loader__ = self._spec.loader = self._loader
        self._loader.exec_module(module)
        sys.meta_path.remove(self._watcher)
        self._watcher.action(module)
