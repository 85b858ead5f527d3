"""Reads a user's model: which parameters to quantize, their names, and how to run batches through it."""

from qadmm.model.naming import named_tensors, plain_state
from qadmm.model.selection import GridSpec, Target, check_finite, select

__all__ = ["GridSpec", "Target", "check_finite", "named_tensors", "plain_state", "select"]
