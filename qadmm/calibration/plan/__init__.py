"""Spends a budget of bits on the weights where it does the most good."""

from qadmm.calibration.plan.planning import DEFAULT_GRIDS, plan
from qadmm.calibration.plan.table import Plan

__all__ = ["DEFAULT_GRIDS", "Plan", "plan"]
