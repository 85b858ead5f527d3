"""Consensus ADMM across processes: local steps, and one sum at the end of each round.

Rank k holds x and the unscaled dual λ for every trainable parameter. A round ends with

    λ ← λ + dual_step·ρ(x - shared),    mean ← Σₖ (ρx + λ) / Kρ,    y ← P(mean),

where P leaves float parameters as they are.
"""

from qadmm.training.consensus.quantizer import ConsensusQuantizer

__all__ = ["ConsensusQuantizer"]
