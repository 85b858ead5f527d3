"""Layer statistics and the layer-by-layer solve."""

from qadmm.calibration.model import CalibratedWeights, calibrate

__all__ = ["CalibratedWeights", "calibrate"]
