import pytest

from qadmm.runtime import PackedWeight


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("packed") / "model.safetensors"


@pytest.fixture
def dequantized(monkeypatch):
    """Collects the shape of every weight, or view of one, that is turned into a float tensor."""
    shapes, original = [], PackedWeight.dequantize
    monkeypatch.setattr(PackedWeight, "dequantize", lambda self: shapes.append(self.shape) or original(self))
    return shapes
