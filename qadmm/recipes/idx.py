"""The import path that the examples use for `qadmm.recipes.vision.idx`."""

from qadmm.recipes.vision.idx import has_idx, read_idx, read_split

__all__ = ["has_idx", "read_idx", "read_split"]
