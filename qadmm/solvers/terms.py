"""The terms of a consensus or sharing problem, and their subproblems."""

import math
from collections.abc import Callable, Iterable
from dataclasses import KW_ONLY, dataclass
from typing import Any

import torch
from torch import Tensor

from qadmm.admm.blocks import BlockRule, CyclicBlocks
from qadmm.errors import QadmmError
from qadmm.solvers.loop import SolverOptions, norm

INNER_STEPS = 200


@dataclass(frozen=True)
class Term:
    """smooth(x) + nonsmooth(x), of a tensor x. Either part may be absent.

    Raises:
        QadmmError: If a smooth part has no Lipschitz constant.

    Example:
        >>> nonnegative = Term(prox=lambda point, _: point.clamp_min(0))
        >>> nonnegative.prox(torch.tensor([-1.0, 2.0]), 1.0).tolist()
        [0.0, 2.0]
    """

    smooth: Callable[[Tensor], Tensor] | None = None
    """Returns a scalar that autograd can differentiate."""
    lipschitz: float | None = None
    """A Lipschitz constant of the gradient of `smooth`."""
    _: KW_ONLY
    convex: bool = False
    """Whether `smooth` is convex, which allows a smaller ρ."""
    prox: Callable[[Tensor, float], Tensor] | None = None
    """prox(v, t) is the x that minimises t·nonsmooth(x) + ½‖x - v‖². The nonsmooth part must be convex."""
    nonsmooth: Callable[[Tensor], Tensor] | None = None
    """Its value, for the reported objective. A constraint needs none."""

    def __post_init__(self) -> None:
        if self.smooth is not None and (self.lipschitz is None or not 0 <= self.lipschitz < math.inf):
            raise QadmmError(f"A smooth term needs a finite lipschitz of at least 0, not {self.lipschitz!r}.")
        if self.nonsmooth is not None and self.prox is None:
            raise QadmmError("A nonsmooth term needs its prox.")


def margin(options: SolverOptions) -> float:
    """How far above its bound the default ρ lies.

    At the bound, the dual of a concave term oscillates without decay. A step γ > 1 moves that point by 1/(2 - γ).
    """
    return 1.25 / min(max(2 - options.dual_step * options.relaxation, 0.1), 1)


def curvature(term: Term) -> float:
    return float(term.lipschitz or 0)


def value(term: Term, x: Tensor) -> float:
    with torch.no_grad():
        return sum(float(part(x)) for part in (term.smooth, term.nonsmooth) if part is not None)


def gradient(term: Term, x: Tensor) -> Tensor:
    if term.smooth is None:
        return torch.zeros_like(x)
    with torch.enable_grad():
        x = x.detach().requires_grad_()
        loss = term.smooth(x)
        if not (isinstance(loss, Tensor) and loss.numel() == 1 and loss.requires_grad):
            raise QadmmError("A smooth term must return one number, as a tensor that autograd can differentiate.")
        return torch.autograd.grad(loss, x)[0]


def prox_step(term: Term, x: Tensor, slope: Tensor, step: float) -> Tensor:
    """A proximal gradient step on the term plus a smooth function whose gradient at x is `slope`."""
    point = x - step * (gradient(term, x) + slope)
    return point if term.prox is None else term.prox(point, step).detach()


def stationarity(term: Term, x: Tensor, slope: Tensor) -> float:
    """The squared norm of the proximal gradient, which is zero where x is stationary."""
    if term.prox is None:  # x - (x - gradient) would round to zero on a run that is diverging
        return norm(gradient(term, x) + slope) ** 2
    return norm(x - prox_step(term, x, slope, 1.0)) ** 2


def minimize(term: Term, x: Tensor, slope: Callable[[Tensor], Tensor], stiffness: float, tol: float) -> Tensor:
    """Minimise the term plus a quadratic with gradient `slope` and curvature at most `stiffness`, starting from x.

    Steps end once they are a thousandth of the first, so the error vanishes as ADMM converges.
    """
    step, first = 1 / (curvature(term) + stiffness or 1), 0.0
    for _ in range(INNER_STEPS):
        x, before = prox_step(term, x, slope(x), step), x
        length = norm(x - before)
        first = first or length
        if not length > max(1e-3 * first, 0.01 * tol * step, torch.finfo(x.dtype).eps * norm(x)):
            break
    return x


def minimize_near(term: Term, x: Tensor, point: Tensor, rho: float, tol: float) -> Tensor:
    """Minimise the term plus (ρ/2)‖x - point‖², starting from x."""
    return minimize(term, x, lambda x: rho * (x - point), rho, tol)


def as_terms(name: str, terms: Iterable[Term], *, smooth: bool = False) -> list[Term]:
    checked = list(terms) if isinstance(terms, Iterable) else []
    if not checked or not all(isinstance(term, Term) for term in checked):
        raise QadmmError(f"{name} must be given as Term objects, at least one.")
    if smooth and any(term.prox is not None for term in checked):
        raise QadmmError(f"{name} must be smooth, and so cannot have a prox.")
    return checked


def as_blocks(blocks: BlockRule | None) -> BlockRule:
    if blocks is not None and not isinstance(blocks, BlockRule):
        raise QadmmError(f"blocks must be a RandomBlocks or a CyclicBlocks, not {blocks!r}.")
    return blocks or CyclicBlocks()


def as_tensor(name: str, data: Any) -> Tensor:
    """A finite dense tensor. Only a floating-point tensor keeps its precision; the rest becomes float64."""
    if not (isinstance(data, Tensor) and data.is_floating_point()):
        try:
            data = torch.as_tensor(data.toarray() if hasattr(data, "toarray") else data, dtype=torch.float64)
        except (TypeError, ValueError) as error:
            raise QadmmError(f"{name} must be an array of real numbers.") from error
    tensor = data.detach().to_dense()
    if not tensor.isfinite().all():
        raise QadmmError(f"{name} holds NaN or infinite values.")
    return tensor


def check_start(terms: Iterable[Term], points: Iterable[Tensor]) -> None:
    """Try each term once, so that a fault in it is named before the run."""
    for index, (term, x) in enumerate(zip(terms, points, strict=False)):
        try:
            moved = prox_step(term, x, torch.zeros_like(x), 1.0)
        except (RuntimeError, IndexError) as error:
            raise QadmmError(f"Term {index} fails on a {x.dtype} tensor of shape {tuple(x.shape)}: {error}") from error
        if moved.shape != x.shape or not moved.isfinite().all():
            raise QadmmError(f"Term {index} gives non-finite values, or changes the shape of x, at the start.")
