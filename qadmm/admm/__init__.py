"""What every ADMM here shares: y-updates, penalty rules, acceleration, block rules and residuals."""

from qadmm.admm.blocks import CyclicBlocks, RandomBlocks
from qadmm.admm.consensus import penalty_bound, proximal_penalty_bound
from qadmm.admm.penalty import Balanced, Geometric, Residuals, Spectral, Wohlberg
from qadmm.admm.updates import lyapunov_measure

__all__ = [
    "Balanced",
    "CyclicBlocks",
    "Geometric",
    "RandomBlocks",
    "Residuals",
    "Spectral",
    "Wohlberg",
    "lyapunov_measure",
    "penalty_bound",
    "proximal_penalty_bound",
]
