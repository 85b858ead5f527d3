"""min ½xᵀQx + bᵀx with every coordinate of x on a grid."""

from qadmm.solvers.discrete.solve import is_stationary, solve_discrete

__all__ = ["is_stationary", "solve_discrete"]
