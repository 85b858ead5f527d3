"""Calibration text that a language model writes itself."""

from qadmm.sampling.prompts import KINDS
from qadmm.sampling.windows import sample_batches, sample_windows

__all__ = ["KINDS", "sample_batches", "sample_windows"]
