"""Fine-tunes a quantized model against its own float outputs, with no labels."""

from qadmm.training.distill.api import distill
from qadmm.training.distill.result import DistilledWeights

__all__ = ["DistilledWeights", "distill"]
