"""Layer statistics and the layer-by-layer solve."""

from qadmm.calibration.checkpoint import SolvedWeights
from qadmm.calibration.model import CalibratedWeights, calibrate, calibrate_targets

__all__ = ["CalibratedWeights", "SolvedWeights", "calibrate", "calibrate_targets"]
