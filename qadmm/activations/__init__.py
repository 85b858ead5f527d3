"""Quantized activations: where a model's tensors are rounded, how, and to which ranges."""

from qadmm.activations.hooks import check_names, install, installed, ranges_of, restoring, simulating, suspended
from qadmm.activations.places import ActivationSpec, Places
from qadmm.activations.rounding import Rounder, round_activations

__all__ = [
    "ActivationSpec",
    "Places",
    "Rounder",
    "check_names",
    "install",
    "installed",
    "ranges_of",
    "restoring",
    "round_activations",
    "simulating",
    "suspended",
]
