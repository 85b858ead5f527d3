"""Reads a user's model: which parameters to quantize, their names, and how to run batches through it."""

from qadmm.model.inputs import Inputs
from qadmm.model.naming import named_tensors, plain_state
from qadmm.model.pruning import pruned_entries
from qadmm.model.results import model_weights
from qadmm.model.roles import Role
from qadmm.model.selection import GridChoice, GridSpec, Rule, Target, check_finite, select

__all__ = [
    "GridChoice",
    "GridSpec",
    "Inputs",
    "Role",
    "Rule",
    "Target",
    "check_finite",
    "model_weights",
    "named_tensors",
    "plain_state",
    "pruned_entries",
    "select",
]
