"""Coulomb's friction cones K = {r: ‖r_t‖ ≤ μr_n}. Vectors hold (normal, tangent, tangent) for each contact."""

import numpy as np


def project_cone(point: np.ndarray, mu: np.ndarray) -> np.ndarray:
    """The nearest point of K. With μ = 0, K is a ray."""
    normal, tangent = point[::3], _tangent(point)
    inside = (tangent <= mu * normal) & (normal >= 0)
    height = np.where(inside, normal, np.maximum(normal + mu * tangent, 0) / (1 + mu * mu))
    shrink = np.where(inside, 1, mu * height / np.where(tangent > 0, tangent, 1))
    nearest = point * shrink.repeat(3)
    nearest[::3] = height
    return nearest


def project_dual_cone(point: np.ndarray, mu: np.ndarray) -> np.ndarray:
    """The nearest point of K* = {u: μ‖u_t‖ ≤ u_n}, by Moreau's decomposition."""
    return point + project_cone(-point, mu)


def slip_term(velocity: np.ndarray, mu: np.ndarray) -> np.ndarray:
    """De Saxcé's Φ(u) = (μ‖u_t‖, 0, 0). Coulomb's law says that K* ∋ u + Φ(u) ⊥ r ∈ K."""
    term = np.zeros_like(velocity)
    term[::3] = mu * _tangent(velocity)
    return term


def _tangent(vector: np.ndarray) -> np.ndarray:
    return np.sqrt(vector[1::3] ** 2 + vector[2::3] ** 2)
