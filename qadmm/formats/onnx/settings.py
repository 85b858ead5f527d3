"""The grids with which a model runs fastest in onnxruntime on a CPU."""

from dataclasses import replace
from glob import escape
from typing import Any

from torch import nn
from torch.nn.modules.linear import NonDynamicallyQuantizableLinear

from qadmm.grids import Grid, Int, as_grid
from qadmm.model import GridChoice, Rule, Target, named_tensors, select
from qadmm.model.naming import unwrapped
from qadmm.weights import GroupSize

_GROUP = 32
_FEW_ROWS = 32  # in a table, as of token types. Each then reaches so many tokens that its error does not average out
_NEVER_CALLED = nn.MultiheadAttention | NonDynamicallyQuantizableLinear  # attention takes their weights directly


def onnx_settings(
    model: nn.Module, grid: str | Grid = "int8", group_size: GroupSize = None
) -> tuple[dict[str, GridChoice | None], dict[str, str | None] | None]:
    """The `grid` and the `activations` for `calibrate` or `distill` that put a model on onnxruntime's fastest kernels.

    Linear layers get a scale for each channel and "int8-dynamic" inputs. For "int8" their codes keep to 7 bits, so
    that no processor saturates. A model that is mostly convolutions gets "int8" activations instead, and a causal
    language model none. Embeddings are quantized too.

    Args:
        model: The float model, which may be on the meta device.
        grid: The grid that the weights should have.
        group_size: Inputs per scale. Groups are more accurate, but need a kernel that is slower for many tokens.

    Returns:
        A mapping for `grid`, with the group sizes in it, and one for `activations`, or None.

    Raises:
        QadmmError: If the grid is unknown, or the model has no weights.

    Example:
        >>> import torch
        >>> grid, activations = onnx_settings(torch.nn.Sequential(torch.nn.Linear(8, 4)), "int8")
        >>> grid["0.weight"][0].name, activations
        ('int7', {'0.weight': 'int8-dynamic'})
    """
    asked = Rule(as_grid(grid).with_positive_scales(), group_size)
    targets = _targets(model)
    is_convolutional = _is_convolutional(targets)
    if is_language_model(model):
        matmuls, inputs = Rule(asked.grid, group_size or (_GROUP if _bits(asked.grid) < 7 else None)), None
    elif _suits_integer_matmuls(asked):
        matmuls, inputs = _without_saturation(asked), "int8" if is_convolutional else "int8-dynamic"
    else:
        matmuls, inputs = asked, None
    head = _head(model)
    rules = {one: _rule(one, asked, matmuls, is_convolutional, id(one.parameter) in head) for one in targets}
    rounded = [one for one, rule in rules.items() if rule.group_size is None and _is_layer(one, is_convolutional)]
    activations: dict[str, str | None] = {escape(one.name): inputs for one in rounded if inputs}
    return {escape(one.name): tuple(rule) for one, rule in rules.items()}, activations or None


def is_language_model(model: nn.Module) -> bool:
    """Whether it is one of transformers' models that generate with a decoder alone."""
    inner: Any = unwrapped(model)
    generates = callable(getattr(inner, "can_generate", None)) and inner.can_generate()
    return generates and not getattr(getattr(inner, "config", None), "is_encoder_decoder", False)


def _targets(model: nn.Module) -> list[Target]:
    """The weights, and the tables of positions that are bare parameters, as in a vision transformer."""
    weights = {one.name for one in select(model, "int8", warn=False)}
    matrices = [name for name, one in named_tensors(model).items() if isinstance(one, nn.Parameter) and one.dim() > 1]
    found = select(model, dict.fromkeys(map(escape, matrices), "int8"), warn=False)
    return [one for one in found if one.name in weights or one.role == "position"]


def _is_convolutional(targets: list[Target]) -> bool:
    """By weights or by layers: a detector or a VGG keeps most weights in linear layers, but computes in the others."""
    sizes = [one.parameter.numel() for one in targets if one.role == "convolution"]
    return 2 * sum(sizes) > sum(one.parameter.numel() for one in targets) or 2 * len(sizes) > len(targets)


def _head(model: nn.Module) -> set[int]:
    """The parameters that a transformers model adds to its base model for a task."""
    base = getattr(unwrapped(model), "base_model", model)
    return set(map(id, model.parameters())) - set(map(id, base.parameters()))


def _rule(target: Target, asked: Rule, matmuls: Rule, is_convolutional: bool, in_head: bool) -> Rule:
    """What is a small part of the model, and decides much of its error, gets 8 bits whatever was asked."""
    shape, precise = target.layout.shape, Rule(Int(8), None)
    if target.role == "position" or (target.role == "embedding" and shape[0] <= _FEW_ROWS):
        return Rule(precise.grid, shape[-1] if len(shape) > 2 else None)
    if target.role == "embedding" and _bits(asked.grid) < 7:
        return Rule(asked.grid if _bits(asked.grid) >= 4 else Int(4).with_positive_scales(), asked.group_size or _GROUP)
    if target.role == "convolution":
        return asked if is_convolutional else precise
    return _without_saturation(precise) if in_head and target.role == "linear" else matmuls


def _is_layer(target: Target, is_convolutional: bool) -> bool:
    """Whether an integer kernel can multiply the weight with a module's input."""
    if target.role == "convolution":
        return is_convolutional
    if target.role == "embedding":
        return any(isinstance(module, nn.Linear) for module, _ in target.owners)
    return target.role in ("linear", "output") and not any(isinstance(one, _NEVER_CALLED) for one, _ in target.owners)


def _suits_integer_matmuls(rule: Rule) -> bool:
    is_too_wide = rule.grid.has_zero_points and _bits(rule.grid) > 6
    return rule.grid.affine is not None and not (rule.group_size or rule.grid.group_size or is_too_wide)


def _without_saturation(rule: Rule) -> Rule:
    return Rule(replace(rule.grid, bits=7), None) if isinstance(rule.grid, Int) and rule.grid.bits == 8 else rule


def _bits(grid: Grid) -> int:
    """Of a grid with scales of the user's choice. Any other counts as 8, and so is used as it is."""
    if isinstance(grid, Int):
        return grid.bits
    return 2 if grid.name in ("binary", "ternary") else 8
