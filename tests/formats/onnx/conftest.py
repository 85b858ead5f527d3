import functools
import importlib
import logging

import pytest


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.onnx"


@pytest.fixture(autouse=True, scope="module")
def _one_registry():
    """torch builds the same table of operators for each export, which takes a third of the time."""
    pytest.importorskip("onnxscript")
    registry = importlib.import_module("torch.onnx._internal.exporter._registration").ONNXRegistry
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(registry, "from_torchlib", staticmethod(functools.cache(registry.from_torchlib)))
        yield


@pytest.fixture(autouse=True)
def _no_trace_log(monkeypatch):
    """pytest's log capture switches on torch's structured tracing, which is slow."""
    monkeypatch.setattr("torch._logging._internal.trace_log", logging.Logger("unheard"))
