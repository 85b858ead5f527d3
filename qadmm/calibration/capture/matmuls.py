"""Rewrites the many ways to multiply by a weight as calls of one function, `linear`.

Each rewriting returns None for a call that it does not cover, which then runs as it is.
"""

import math
import string
from collections.abc import Callable, Sequence
from typing import Any, Protocol

import torch
from torch import Tensor


class Multiplier(Protocol):
    def linear(self, x: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
        """x @ weightᵀ + bias"""

    def show(self, x: Tensor, weight: Tensor, bias: Tensor | None) -> None:
        """Report the inputs of a product that is computed elsewhere."""

    def value(self, argument: Any) -> Any:
        """What to compute with in place of one of the model's tensors."""

    def is_weight(self, tensor: Any) -> bool:
        """Whether this is a weight to quantize, or comes from one."""

    def is_stack(self, weight: Tensor) -> bool:
        """Whether each index of the first axis is an expert."""

    def view(self, tensor: Tensor, function: Callable[[Tensor], Tensor]) -> Tensor:
        """`function(tensor)`, in such a way that the result is still known for what it is."""


def _linear(by: Multiplier, input: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor | None:
    return by.linear(input, weight, bias) if by.is_weight(weight) and weight.dim() == 2 else None


def _matmul(by: Multiplier, input: Tensor, other: Tensor | None = None, mat2: Any = None) -> Tensor | None:
    other = mat2 if other is None else other
    if by.is_weight(other) and other.dim() == 2:
        return by.linear(input, by.view(other, torch.t))
    batch = string.ascii_uppercase[: max(input.dim(), other.dim(), 2) - 2]
    left = (batch + "ij")[-input.dim() :] if input.dim() > 1 else "j"
    right = (batch + "jk")[-other.dim() :] if other.dim() > 1 else "j"
    return _either(by, input, left, other, right, batch + "i" * (input.dim() > 1) + "k" * (other.dim() > 1))


def _addmm(by: Multiplier, input: Tensor, left: Tensor, right: Tensor, beta: Any = 1, alpha: Any = 1) -> Tensor | None:
    if by.is_weight(input) and input.dim() > 1:
        return None
    if by.is_weight(right) and right.dim() == 2 and input.shape == right.shape[1:] and beta == alpha == 1:
        return by.linear(left, by.view(right, torch.t), input)
    product = _matmul(by, left, right)
    return None if product is None else product * alpha + (by.value(input) * beta if beta else 0)


def _einsum(by: Multiplier, equation: Any, *operands: Any) -> Tensor | None:
    tensors = operands[0] if len(operands) == 1 and isinstance(operands[0], list | tuple) else operands
    if not isinstance(equation, str) or len(tensors) != 2:
        return None
    terms, arrow, result = equation.replace(" ", "").partition("->")
    if not arrow:
        result = "..." + "".join(sorted(c for c in terms if c.isalpha() and terms.count(c) == 1))
    labels = terms.split(",")
    spans = [x.dim() - len(term.replace("...", "")) for x, term in zip(tensors, labels, strict=True)]
    spare = "".join(c for c in string.ascii_letters if c not in equation)[: max(spans)]
    left, right = (term.replace("...", spare[len(spare) - span :]) for term, span in zip(labels, spans, strict=True))
    return _either(by, tensors[0], left, tensors[1], right, result.replace("...", spare))


def _tensordot(by: Multiplier, a: Tensor, b: Tensor, dims: Any = 2, out: None = None) -> Tensor | None:
    if isinstance(dims, Tensor) or out is not None:
        return None
    pairs = (range(-dims, 0), range(dims)) if isinstance(dims, int) else dims
    left, right = string.ascii_lowercase[: a.dim()], list(string.ascii_uppercase[: b.dim()])
    for mine, theirs in zip(*pairs, strict=True):
        right[theirs] = left[mine]
    result = "".join(c for c in (*left, *right) if (c in left) != (c in right))
    return _either(by, a, left, b, "".join(right), result)


def _inner(by: Multiplier, input: Tensor, other: Tensor) -> Tensor | None:
    return _tensordot(by, input, other, ([-1], [-1])) if input.dim() and other.dim() else None


def _bilinear(by: Multiplier, input1: Tensor, input2: Tensor, weight: Tensor, bias: Any = None) -> Tensor | None:
    if not by.is_weight(weight):
        return None
    pairs = (input1.unsqueeze(-1) * input2.unsqueeze(-2)).flatten(-2)
    return by.linear(pairs, by.view(weight, lambda w: w.flatten(1)), bias)


def _grouped_mm(by: Multiplier, x: Tensor, stack: Tensor, offs: Tensor | None = None, **options: Any) -> Tensor | None:
    """Expert e multiplies the rows of x up to offs[e]. Rows after the last get zeros."""
    if not by.is_weight(stack) or offs is None or x.dim() != 2 or any(v is not None for v in options.values()):
        return None
    ends = offs.tolist()

    def expert(index: int, start: int) -> Tensor:
        return by.linear(by.view(x, lambda x: x[start : ends[index]]), by.view(stack, lambda w: w[index].t()))

    results = [expert(index, start) for index, start in enumerate([0, *ends[:-1]])]
    return torch.cat([*results, results[0].new_zeros(len(x) - ends[-1], stack.shape[2])])


def _either(by: Multiplier, a: Tensor, left: str, b: Tensor, right: str, result: str) -> Tensor | None:
    """einsum(f"{left},{right}->{result}", a, b), where one of the two is a weight."""
    x, inputs, weight, axes = (a, left, b, right) if by.is_weight(b) else (b, right, a, left)
    is_plain = all(len(set(labels)) == len(labels) for labels in (inputs, axes, result))
    if not is_plain or by.is_weight(x) or not by.is_weight(weight) or weight.dim() < 2:
        return None
    if not set(inputs) ^ set(axes) <= set(result):  # an axis of one operand is summed on its own
        return None
    return _contract(by, x, inputs, weight, axes, result)


def _contract(by: Multiplier, x: Tensor, inputs: str, weight: Tensor, axes: str, result: str) -> Tensor | None:
    if by.is_stack(weight) or (weight.dim() > 2 and axes[0] in inputs and axes[0] in result):
        return _by_expert(by, x, inputs, weight, axes, result)
    in_memory = sorted(axes, key=lambda c: weight.stride(axes.index(c)), reverse=True)
    summed, free = ([c for c in in_memory if (c in inputs) == wanted] for wanted in (True, False))
    sizes = dict(zip(axes, weight.shape, strict=True))
    if not summed or not free or any(c in result or x.shape[inputs.index(c)] != sizes[c] for c in summed):
        return None
    others, shape = [c for c in inputs if c not in summed], [sizes[c] for c in free]
    matrix = by.view(weight, lambda w: _arranged(w, axes, free + summed).reshape(math.prod(shape), -1))
    product = by.linear(_arranged(x, inputs, others + summed).flatten(len(others)), matrix).unflatten(-1, shape)
    return _arranged(product, others + free, result).contiguous()


def _by_expert(by: Multiplier, x: Tensor, inputs: str, stack: Tensor, axes: str, result: str) -> Tensor | None:
    label = axes[0]
    if label in inputs and x.shape[inputs.index(label)] not in (1, len(stack)):
        return None
    own = x.movedim(inputs.index(label), 0) if label in inputs else x.unsqueeze(0)
    products = []
    for index, rows in enumerate(own.expand(len(stack), *own.shape[1:])):
        expert = by.view(stack, lambda w, index=index: w[index])  # type: ignore[misc]
        product = _contract(by, rows, inputs.replace(label, ""), expert, axes[1:], result.replace(label, ""))
        if product is None:
            return None
        products.append(product)
    return torch.stack(products, result.index(label)) if label in result else torch.stack(products).sum(0)


def _arranged(tensor: Tensor, labels: Sequence[str], order: Sequence[str]) -> Tensor:
    return tensor.permute([labels.index(c) for c in order])


MATMULS: dict[str, Callable[..., Any]] = {
    "linear": _linear,
    **dict.fromkeys(("matmul", "__matmul__", "linalg_matmul", "mm", "bmm"), _matmul),
    **dict.fromkeys(("addmm", "baddbmm"), _addmm),
    "einsum": _einsum,
    "tensordot": _tensordot,
    "inner": _inner,
    "bilinear": _bilinear,
    **dict.fromkeys(("grouped_mm", "_grouped_mm", "grouped_mm_fallback"), _grouped_mm),
}
"""By the name of the torch function or method."""
