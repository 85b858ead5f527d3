"""Imports onnxruntime for qadmm's own use."""

import importlib
import os
from types import ModuleType


def import_onnxruntime() -> ModuleType | None:
    """The module, or None if it is not installed. Unless the user has chosen otherwise, its telemetry is off."""
    os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")  # it would report its use over the network
    try:
        return importlib.import_module("onnxruntime")
    except ImportError:
        return None
