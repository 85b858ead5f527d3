"""Fine-tunes a quantized model against its own float outputs, with no labels."""

from qadmm.training.distill.api import distill, training_bytes
from qadmm.training.distill.result import DistilledWeights

__all__ = ["DistilledWeights", "distill", "training_bytes"]
