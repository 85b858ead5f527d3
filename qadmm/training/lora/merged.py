"""A frozen weight that is kept on its grid while an adapter and its scales train.

With the codes' levels q and the scales s from which it starts, the layer's weight is

    s·exp(gain·c) · P(q + CODE_GAIN·scaling·BA / s),

where P projects onto the grid and c is one new parameter for each scale. The layer's own parameter holds that value,
so the forward pass is that of the finished model. A and B get their gradients by the straight-through estimator.
"""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from qadmm.errors import QadmmError
from qadmm.grids import Scales
from qadmm.model import Target
from qadmm.training.lora.adapters import Adapter
from qadmm.weights import QuantizedWeight
from qadmm.weights.fitting import multiplied

PLAIN_GAIN = 2.0
"""The scales' gain for other optimizers than Adam. Their gradient always has this factor: Adam's steps do not depend on
it, and a large one would take over the norm by which gradients are clipped."""
CODE_GAIN = 4.0
"""A code starts at the middle of its cell, so it changes only once the adapter has gathered half a spacing. Starting
at the float weight's place in the cell gives many chance flips, which undo the calibration."""
_CHANGE = "lora_scale_change"


class Start:
    """Finished codes and scales, with as many codes to a byte as fit."""

    def __init__(self, target: Target, parts: Mapping[str, Tensor]) -> None:
        self.target, self.parts = target, dict(parts)

    @classmethod
    def of(cls, target: Target, weight: QuantizedWeight) -> "Start":
        codes, (low, bits) = weight.layout.to_matrix(weight.codes), _digits(target)
        if bits < 8:
            digits = functional.pad((codes - low).to(torch.uint8), (0, -codes.shape[1] % (8 // bits)))
            codes = sum((piece << bits * i for i, piece in enumerate(digits.chunk(8 // bits, 1))), digits.new_zeros(()))
        named = zip(("codes", "scale", "zero", "offset"), (codes, *weight.placement.parts), strict=True)
        return cls(target, {name: part.contiguous() for name, part in named if part is not None})

    def read(self) -> tuple[Tensor, Scales]:
        """The [channels, inputs] codes and their scales, on the parameter's device."""
        target = self.target
        parts = self.parts = {name: part.to(target.parameter.device) for name, part in self.parts.items()}
        codes, (low, bits) = parts["codes"], _digits(target)
        if bits < 8:
            digits = torch.cat([codes >> shift for shift in range(0, 8, bits)], 1).bitwise_and_(2**bits - 1)
            codes = digits[:, : target.layout.inputs].to(target.grid.code_dtype).add_(low)
        return codes, Scales(parts["scale"], parts.get("zero"), parts.get("offset"))


def _digits(target: Target) -> tuple[int, int]:
    """The lowest code, and the bits that hold the distance from it."""
    low, high = target.grid.code_range or (0, 256)
    return low, next((bits for bits in (2, 4) if high - low < 2**bits), 8)


class MergedWeight:
    """A weight to quantize, with its adapter if it has one. It stays float until it gets a `start`."""

    def __init__(self, target: Target, adapter: Adapter | None) -> None:
        self.target, self.adapter = target, adapter
        self.start: Start | None = None
        self.gain = 0.0
        """The scales share the adapters' learning rate. This turns a step of that size into a relative change."""

    @property
    def change(self) -> nn.Parameter:
        assert self.adapter is not None
        return getattr(self.adapter.layer, _CHANGE)

    def attach(self) -> None:
        """Give the layer the parameter for its scales, which no state_dict shows, and the hooks."""
        assert self.adapter is not None
        layer, b = self.adapter.layer, self.adapter.factors()[1]
        if hasattr(layer, _CHANGE):
            raise QadmmError("These adapters already belong to an ADMMQuantizer. Build the model again for a new run.")
        layer.register_parameter(_CHANGE, nn.Parameter(b.new_zeros(self.target.layout.scale_shape)))
        layer.register_forward_pre_hook(self._before_forward)
        layer.register_forward_hook(self._after_forward, always_call=True)
        layer.register_state_dict_post_hook(_hide_change)
        layer.register_load_state_dict_pre_hook(_supply_change)
        layer.register_load_state_dict_post_hook(self._after_load)

    def begin(self, start: Start, gain: float) -> None:
        """From now on the adapter acts only through the weight."""
        self.start, self.gain = start, gain
        if self.adapter is not None:
            self.adapter.layer.scaling[self.adapter.name] = 0.0

    @torch.no_grad()
    def quantized(self) -> QuantizedWeight:
        assert self.start is not None
        (codes, scales), grid = self.start.read(), self.target.grid
        if self.adapter is not None and grid.vector_size == 1:  # the search of a vector codebook is too slow for a step
            codes = grid.encode(self._latent(self.adapter, codes, scales))
        if self.adapter is not None and grid.scaled:
            factor = (self.change.float() * self.gain).exp()
            scales = self.target.scheme.scale_format.nearest(multiplied(scales, factor), scales)
        return QuantizedWeight.from_matrix(codes, scales, grid, self.target.layout)

    @torch.no_grad()
    def write(self) -> None:
        self.target.parameter.copy_(self.quantized().dequantize())

    @torch.no_grad()
    def measure(self) -> list[float]:
        """The sums from which `Diagnostics` follow. x is the weight with its adapter added, and y its projection."""
        assert self.adapter is not None
        scheme, layout = self.target.scheme, self.target.layout
        if self.start is None:
            x = layout.to_matrix(self.adapter.delta() + self.target.parameter)
            y = first = scheme.decode(scheme.encode(x, scales := scheme.fit(x)), scales)
        else:
            codes, scales = self.start.read()
            x = layout.expand(scales).to_values(self._latent(self.adapter, codes, scales))
            y, first = (scheme.decode(one, scales) for one in (layout.to_matrix(self.quantized().codes), codes))
        size, gap, moved = (float(one.square().sum()) for one in (y, x - y, y - first))
        return [size, gap, gap if self.start is None else 0.0, moved, float((y != first).sum()), y.numel()]

    def _latent(self, adapter: Adapter, codes: Tensor, scales: Scales) -> Tensor:
        """The matrix that is projected, in the units of the levels."""
        layout = self.target.layout
        inverse = layout.expand(Scales(scales.inverse().where(scales.scale != 0, 0))).scale
        return torch.addcmul(
            self.target.grid.decode(codes), layout.to_matrix(adapter.delta()), inverse, value=CODE_GAIN
        )

    def _before_forward(self, layer: Any, _: Any) -> None:
        if self.start is None or self.adapter is None:
            return
        if layer.disable_adapters:
            raise QadmmError(
                "The adapters cannot be disabled, since they are merged into the quantized weights. If you need the "
                "original model, as a reference, load a second one."
            )
        if torch.is_grad_enabled():
            trained = *self.adapter.factors(layer), getattr(layer, _CHANGE)
            vars(layer.base_layer)["weight"] = _StraightThrough.apply(self, layer.base_layer.weight, *trained)

    def _after_forward(self, layer: Any, _: Any, output: Tensor | None) -> Tensor | None:
        if "weight" in layer.base_layer._parameters:  # not so in a replica of DataParallel
            vars(layer.base_layer).pop("weight", None)
        if self.start is None and output is not None and torch.is_grad_enabled():
            return output + 0 * getattr(layer, _CHANGE).sum()  # DDP wants a gradient for every parameter
        return None

    def _after_load(self, *_: Any) -> None:
        if self.start is not None:
            self.write()


class _StraightThrough(torch.autograd.Function):
    """The weight as it is. Its gradient goes straight on to A, B and the scales, and is then freed."""

    @staticmethod
    def forward(ctx: Any, merged: MergedWeight, weight: Tensor, a: Tensor, b: Tensor, change: Tensor) -> Tensor:
        ctx.merged = merged
        ctx.save_for_backward(weight, a, b)
        return weight.view_as(weight)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        (weight, a, b), layout = ctx.saved_tensors, ctx.merged.target.layout
        of_scales = layout.sum_groups(layout.to_matrix(gradient.float() * weight)) * PLAIN_GAIN
        return None, None, *ctx.merged.adapter.gradients(gradient, a, b), of_scales


def _hide_change(_: nn.Module, state: dict[str, Any], prefix: str, __: Any) -> None:
    del state[prefix + _CHANGE]


def _supply_change(layer: nn.Module, state: dict[str, Any], prefix: str, *_: Any) -> None:
    state[prefix + _CHANGE] = getattr(layer, _CHANGE)
