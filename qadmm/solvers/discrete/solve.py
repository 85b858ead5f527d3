"""The public functions: options in, a solution out."""

import math
from dataclasses import replace
from numbers import Integral, Real
from typing import Any

import torch
from torch import Tensor

from qadmm.admm.penalty import PENALTIES, PenaltyRule, as_rule
from qadmm.admm.updates import check_steps
from qadmm.errors import QadmmError, unknown
from qadmm.grids import Grid
from qadmm.solvers.discrete import published
from qadmm.solvers.discrete.problem import Problem, as_tensor
from qadmm.solvers.discrete.search import Effort, search
from qadmm.solvers.solution import Solution, Status

_ADMM = ("starts", "iterations", "history", "penalty", "relaxation", "dual_step", "acceleration")
_OPTIONS = {
    "auto": ("starts", "iterations"),
    "admm-q": _ADMM,
    "i-admm-q": (*_ADMM, "inexactness"),
    "admm-r": (*_ADMM, "probability"),
    "admm-s": (*_ADMM, "softness"),
    "pgd": ("starts", "iterations", "history", "penalty"),
    "gd-proj": (),
}


def solve_discrete(
    Q: Any,
    b: Any,
    grid: str | Grid,
    *,
    method: str = "auto",
    starts: Any = None,
    iterations: int | None = None,
    penalty: float | str | published.Schedule | PenaltyRule | None = None,
    relaxation: float | None = None,
    dual_step: float | None = None,
    acceleration: str | None = None,
    probability: float | None = None,
    softness: float | None = None,
    inexactness: float | None = None,
    history: bool = False,
    seed: int = 0,
) -> Solution:
    """Minimise ½xᵀQx + bᵀx with each coordinate of x on a level of `grid`.

    The default method needs no options and is never worse than rounding the continuous minimiser. Its solution's
    `optimal` tells whether it proved that no point is better. The others are those of Huang et al., and their
    solutions hold every start's outcome in `points` and `objectives`.

    Args:
        Q: [d, d], as a tensor or a NumPy or SciPy array. It may be singular, and on a bounded grid indefinite.
        b: [d], or [problems, d] to solve several problems with one Q.
        grid: A name or a grid. No scale is fitted: "ternary" is -1, 0 and 1.
        method: "auto", "admm-q", "i-admm-q", "admm-r", "admm-s", "pgd" or "gd-proj".
        starts: How many, or the points themselves: [d], [n, d] or [problems, n, d].
        iterations: The most for each start.
        penalty: ρ as a number, a function of the progress from 0 to 1, or a rule ("he", "wohlberg", "spectral" or an
            object from `qadmm.admm.penalty`), or a constant by name ("ghadimi", "di_cairano", "acary", "normal").
            The default is just large enough for the paper's proofs.
        relaxation: Over-relaxation α in (0, 2]. The default is 1.
        dual_step: The dual step's length as a multiple of ρ. The default is 1.
        acceleration: Nesterov's momentum: "nesterov", "restart" or "fast". It can make ADMM-R diverge.
        probability: ADMM-R's chance p of updating each coordinate. The default is 0.5.
        softness: ADMM-S's weight β on the distance to the grid. The default is ρ√d times a quarter step.
        inexactness: I-ADMM-Q's relative error γ in the x-update. The default is 0.1.
        history: Whether to keep each start's augmented Lagrangian at every iteration, as `lagrangian`.
        seed: Decides all random choices.

    Returns:
        The best point found, as `.x`, with its `.objective`.

    Raises:
        QadmmError: If a shape, a value or an option is invalid, or an option does not belong to the method.

    Example:
        >>> solution = solve_discrete([[2.0, 1.0], [1.0, 2.0]], [-1.5, 1.0], "binary")
        >>> solution.x.tolist(), bool(solution.optimal)
        ([1.0, -1.0], True)
    """
    numbers = {
        "relaxation": relaxation,
        "dual_step": dual_step,
        "acceleration": acceleration,
        "probability": probability,
        "softness": softness,
        "inexactness": inexactness,
    }
    options: dict[str, Any] = {name: value for name, value in numbers.items() if value is not None}
    _check_options(method, options, starts=starts, iterations=iterations, penalty=penalty, history=history or None)
    problem = Problem.read(Q, b, grid)
    problem.check_bounded()
    generator = torch.Generator(problem.b.device).manual_seed(seed)
    if method == "auto":
        return _solve_by_search(problem, starts, iterations, generator)
    if method == "gd-proj":
        return _solve_by_rounding(problem)
    points = _starting_points(problem, starts, generator)
    rho = published.safe_penalty(problem, method) if penalty is None else _penalty(problem, penalty, method)
    if method == "admm-s":
        options.setdefault("softness", _default_softness(problem, rho))
    settings = published.Settings(method, rho, iterations or 3000, generator, history=history, **options)
    return _solution_of_runs(problem, published.run(problem, points, settings))


def is_stationary(Q: Any, b: Any, grid: str | Grid, x: Any, penalty: float) -> Any:
    """Tell whether x is ρ-stationary: a nearest point of the grid to x - (Qx + b)/ρ, with ρ = `penalty`.

    The last axis of x holds a point. With a batch of right-hand sides, its first axis is that batch's. One point
    gives a bool, and several an array of them.

    Returns:
        A bool, or an array of them.

    Raises:
        QadmmError: If a shape, a value or an option is invalid.

    Example:
        >>> [is_stationary([[1.0]], [-0.8], "ternary", [x], penalty=1.0) for x in (0.0, 1.0)]
        [False, True]
    """
    problem = Problem.read(Q, b, grid)
    if not isinstance(penalty, Real) or not 0 < float(penalty) < math.inf:
        raise QadmmError(f"penalty must be a positive and finite number, not {penalty!r}.")
    given = as_tensor("x", x, problem.b.device)
    one_each = given.dim() == 1 + problem.batched
    points = problem.points("x", given.unsqueeze(-2) if one_each else given)
    levels = problem.grid.project(points)
    precision = torch.finfo(given.dtype).eps if given.is_floating_point() else 0.0
    on_grid = (points - levels).abs() <= (2 * precision + 1e-15) * levels.abs()
    aim = levels - problem.f.gradient(levels) / penalty
    nearest = (levels - aim).abs() <= (problem.grid.project(aim) - aim).abs() * (1 + 1e-9)  # ties count
    verdicts = (on_grid & nearest).all(2)
    return problem.answer(verdicts[:, 0] if one_each else verdicts)


def _check_options(method: str, numbers: dict[str, Any], **others: Any) -> None:
    if method not in _OPTIONS:
        raise unknown("method", method, _OPTIONS)
    for name, value in (numbers | others).items():
        if value is not None and name not in _OPTIONS[method]:
            users = ", ".join(repr(other) for other, names in _OPTIONS.items() if name in names)
            raise QadmmError(f"The method {method!r} has no use for `{name}`. These do: {users}.")
    check_steps(numbers.get("relaxation", 1.0), numbers.get("dual_step", 1.0))
    for name, most in (("probability", 1.0), ("inexactness", 1.0), ("softness", math.inf)):
        if name in numbers and not (0 < numbers[name] <= most and math.isfinite(numbers[name])):
            raise QadmmError(f"{name} must be finite, above 0 and at most {most:g}, not {numbers[name]!r}.")
    for name, value in (("iterations", others["iterations"]), ("starts", others["starts"])):
        is_count = isinstance(value, Real) or (name == "iterations" and value is not None)
        if is_count and not (isinstance(value, Integral) and int(value) > 0):
            raise QadmmError(f"{name} must be a positive integer, not {value!r}.")


def _penalty(problem: Problem, penalty: Any, method: str) -> float | published.Schedule | PenaltyRule:
    if isinstance(penalty, str) and penalty in PENALTIES:
        return _named_penalty(problem, penalty)
    if isinstance(penalty, Real) or (isinstance(penalty, Tensor) and penalty.numel() == 1):
        return float(penalty)
    if callable(penalty):
        return penalty
    if method == "pgd":
        raise QadmmError(
            f"PGD has no residuals to adapt to, so its penalty is a number or a schedule, not {penalty!r}."
        )
    return as_rule(penalty)


def _named_penalty(problem: Problem, name: str) -> float:
    """Acary et al.'s initial penalties for the constraint x = y, where Ghadimi's and Di Cairano's coincide."""
    if name == "normal":
        return 1.0
    if name == "acary":
        return float(torch.linalg.matrix_norm(problem.f.matrix, 1)) or 1.0
    if not problem.definite:
        raise QadmmError(f"The penalty {name!r} needs a positive definite Q.")
    return math.sqrt(problem.lowest * problem.lipschitz)


def _spacing(grid: Grid) -> float:
    """A lattice's step, or half the width of another grid."""
    low, high = grid.bounds
    return getattr(grid, "step", (high - low) / 2)


def _default_softness(problem: Problem, rho: Any) -> float:
    """A β for which y lands on the grid from within a quarter of a step in each coordinate."""
    fixed = rho if isinstance(rho, float) else problem.lipschitz
    return fixed * _spacing(problem.grid) * math.sqrt(problem.b.shape[-1]) / 4


def _starting_points(problem: Problem, starts: Any, generator: torch.Generator) -> Tensor:
    """Given points, rounded. For a count: the rounded continuous minimiser, then random points around it."""
    if starts is not None and not isinstance(starts, Integral):
        return problem.grid.project(problem.points("starts", starts))
    problems, _, size = problem.b.shape
    shape = problems, int(starts or 1), size
    noise = torch.randn(shape, generator=generator, device=problem.b.device, dtype=problem.b.dtype)
    noise[:, 0] = 0
    return problem.grid.project_(problem.centre.clamp(*problem.grid.bounds) + _spacing(problem.grid) * noise)


def _solve_by_search(problem: Problem, starts: Any, iterations: int | None, generator: torch.Generator) -> Solution:
    effort, given = Effort.suited_to(problem, generator), None
    effort = replace(effort, iterations=iterations or effort.iterations)
    if isinstance(starts, Integral):
        effort = replace(effort, starts=int(starts))
    elif starts is not None:
        given = problem.points("starts", starts)
    x, optimal = search(problem, effort, given)
    return _solution(problem, x, Status.SOLVED, effort.iterations, optimal=optimal)


def _solve_by_rounding(problem: Problem) -> Solution:
    """GD+Proj. Gradient descent from 0 ends at -Q⁺b, so that point is computed directly."""
    if not problem.convex or problem.falls_forever():
        raise QadmmError("GD+Proj rounds the minimiser without the grid, and this problem is unbounded without it.")
    x = problem.grid.project(problem.centre)
    return _solution(problem, x, Status.SOLVED, 0, points=x, objectives=problem.f(x))


def _solution_of_runs(problem: Problem, runs: published.Runs) -> Solution:
    objectives = problem.f(runs.points)
    best = objectives.argmin(1, keepdim=True)
    status = Status.SOLVED if runs.settled.gather(1, best).all() else Status.ITERATION_LIMIT
    if runs.diverged.gather(1, best).any():
        status = Status.DIVERGED
    details = {"points": runs.points, "objectives": objectives}
    if runs.history is not None:
        details["lagrangian"] = runs.history
    return _solution(problem, runs.points.take_along_dim(best.unsqueeze(2), 1), status, runs.iterations, **details)


def _solution(problem: Problem, x: Tensor, status: Status, iterations: int, **details: Tensor) -> Solution:
    answers = {name: problem.answer(values) for name, values in details.items()}
    x = x + 0.0  # rounding leaves negative zeros
    return Solution(problem.answer(x[:, 0]), problem.answer(problem.f(x)[:, 0]), status, iterations, answers)
