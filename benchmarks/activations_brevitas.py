"""Brevitas's layers in the place of a model's, on the same grids as qadmm's and with learned scales."""

import torch
from brevitas import nn as quantized
from brevitas.inject.enum import QuantType, RestrictValueType, ScalingImplType
from brevitas.quant import Int8WeightPerChannelFloat, Uint8ActPerTensorFloat
from torch import nn

LEARNED = {"scaling_impl_type": ScalingImplType.PARAMETER, "restrict_scaling_type": RestrictValueType.LOG_FP}
"""The scales are parameters, as logarithms, so that one rate suits all of them."""


class ZeroPoint(nn.Module):
    def __init__(self, value: float):
        super().__init__()
        self.register_buffer("value", torch.tensor(float(value)))

    def forward(self, *_):
        return self.value


def weight_quantizer(weight):
    bits = 1 if weight.grid.name == "binary" else weight.grid.bits
    scales = weight.scales.view(-1, *[1] * (weight.codes.dim() - 1))
    if bits == 1:
        return Int8WeightPerChannelFloat.let(quant_type=QuantType.BINARY, bit_width=1, scaling_init=scales, **LEARNED)
    grid = {"bit_width": bits, "narrow_range": False, "zero_point_impl": ZeroPoint(-weight.grid.offset)}
    return Int8WeightPerChannelFloat.let(scaling_init=scales * 2 ** (bits - 1), **grid, **LEARNED)


def input_quantizer(limits):
    grid = {"bit_width": (limits.grid.levels - 1).bit_length(), "zero_point_impl": ZeroPoint(limits.zero_point)}
    return Uint8ActPerTensorFloat.let(scaling_init=limits.scale * (limits.grid.levels - 1), **grid, **LEARNED)


def convert(model, weights, ranges) -> None:
    """Swap the layers. Their scales start at those of `weights` and `ranges`, and their values at the model's."""
    for name, limits in ranges.items():
        layer = model.get_submodule(name)
        options = {"weight_quant": weight_quantizer(weights[f"{name}.weight"]), "input_quant": input_quantizer(limits)}
        options["bias"] = layer.bias is not None
        if isinstance(layer, nn.Linear):
            new = quantized.QuantLinear(layer.in_features, layer.out_features, **options)
        else:
            shape = layer.in_channels, layer.out_channels, layer.kernel_size, layer.stride, layer.padding
            new = quantized.QuantConv2d(*shape, **options)
        with torch.no_grad():
            for key, parameter in layer.named_parameters():
                new.get_parameter(key).copy_(parameter)
        model.set_submodule(name, new)
