"""Pickled packed state_dicts name `_unpickle` under this path."""

from qadmm.runtime.tensor import PackedWeight, RecurrentWeight, _unpickle

__all__ = ["PackedWeight", "RecurrentWeight", "_unpickle"]
