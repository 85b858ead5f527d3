"""Huang et al.'s random quadratic problems, and their exact optima from fpylll."""

import numpy as np
import torch

STEP = 8


def instance(size: int, variance: float, seed: int) -> tuple[torch.Tensor, torch.Tensor]:
    """Q = AᵀA + qqᵀ as in the paper's section 7, and b from N(0, 20²) as in its code."""
    random = np.random.default_rng([size, int(variance), seed])
    factor, spike = random.standard_normal((size, size)), random.normal(0, variance**0.5, size)
    return torch.from_numpy(factor.T @ factor + np.outer(spike, spike)), torch.from_numpy(random.normal(0, 20, size))


def objective(Q, b, x) -> float:
    return float(x @ Q @ x / 2 + b @ x)


def exact_optimum(Q: torch.Tensor, b: torch.Tensor, step: float = STEP, pruned: bool = False) -> torch.Tensor:
    """The closest lattice vector, by Schnorr-Euchner enumeration on a BKZ-reduced basis.

    With `pruned`, it drops a branch whose share of the squared radius exceeds its share of the coordinates by 0.35.
    The result is then only the best known: that seldom loses a random direction, but it does lose the point zero,
    which is therefore tried too.
    """
    from fpylll import BKZ, GSO, LLL, Enumeration, IntegerMatrix

    size, scale = len(Q), 2.0**36
    factor = np.linalg.cholesky(Q.numpy())
    rows = np.hstack([np.rint(factor * scale), np.eye(size)]).astype(np.int64)  # the identity records the change
    basis = IntegerMatrix.from_matrix(rows.tolist())
    LLL.reduction(basis)
    BKZ.reduction(basis, BKZ.Param(min(size, 20), max_loops=8))
    change = np.array([list(row)[size:] for row in basis], dtype=float)
    gso = GSO.Mat(basis)
    gso.update_gso()
    centre = np.linalg.solve(change.T, np.linalg.solve(Q.numpy(), -b.numpy()) / step)
    anchor = np.rint(centre)
    mu = np.array([[gso.get_mu(i, j) if j < i else float(i == j) for j in range(size)] for i in range(size)])
    radius = sum(gso.r()) / 4  # Babai's point is no farther
    target = list((centre - anchor) @ mu)
    for margin in (0.05, 0.35) if pruned else (1.0,):  # a quick pass first gives a tight radius
        pruning = [min(1.0, (size - level) / size + margin) for level in range(size)]
        radius, found = Enumeration(gso).enumerate(0, size, radius * 1.0001, 0, target=target, pruning=pruning)[0]
    x = torch.from_numpy((anchor + np.rint(found)) @ change * step)
    return torch.zeros_like(x) if pruned and objective(Q, b, x) > 0 else x
