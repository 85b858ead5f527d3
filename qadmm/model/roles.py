"""Tells what a parameter is for and which of its axes holds the outputs, from its module, name and shape.

The model is never run for this, so that the same model gives the same layouts with or without data.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor, nn
from torch.nn.modules.conv import _ConvNd
from torch.nn.utils.parametrize import ParametrizationList

from qadmm.model.naming import Lineage

Role = Literal["linear", "convolution", "recurrent", "expert", "router", "embedding", "position", "output", "other"]
"""`position` is a table of positions, `output` a language model's last layer, and `other` a bias, a norm or unknown."""

_TRANSPOSED = (nn.ConvTranspose1d, nn.ConvTranspose2d, nn.ConvTranspose3d)
_MATRIX_WORD = re.compile(r"weights|w\d*|w[qkvoih]{1,2}|wqkv|v\d|fc\d*|proj|projection|kernel|matrix|experts?|lora")
_TABLE_WORD = re.compile(r"emb|embeds?|embeddings?|table|wte")
_POSITION_WORD = re.compile(r"pos|positions?|positional|pe|wpe|ape|rpb|rel|relative")
_BIAS_WORD = re.compile(r"b\d*|bias|biases|scale|gain|gamma|beta|norm")
_STATE_WORD = re.compile(r"log|mask|mean|std|var|cls|tokens?|query|queries|latents?|prompts?|codebook|codevectors")
_OUTPUT_WORD = re.compile(r"down|out|output|o|wo|w2|fc2|weight2")
_WIDTHS = ("hidden_size", "d_model", "dim", "embed_dim", "model_dim", "hidden_dim")
_LEAST_SIDE = 8  # of a matrix that is named like one
_LARGEST_CONSTANT = 256  # distinct entries
_LEAST_UNNAMED_SIDE, _LEAST_UNNAMED_SIZE = 64, 1 << 16


@dataclass(frozen=True)
class Site:
    """One place where a model holds a parameter."""

    parameter: Tensor
    attribute: str
    ancestors: Lineage
    """It ends with the module that holds the parameter."""

    @property
    def module(self) -> nn.Module:
        return self.ancestors[-1][1]

    @property
    def is_named_weight(self) -> bool:
        """A matrix or kernel that is called a weight. This covers torch's layers and most custom ones."""
        if self.parameter.dim() < 2:
            return False
        if isinstance(self.module, ParametrizationList):
            return self.attribute in ("original", "original1")  # original0 is weight_norm's gain
        return "weight" in self.attribute and self.attribute != "weight_g" and not self._is_norm

    @property
    def is_weight(self) -> bool:
        """Whether a plain grid takes it: a named weight, or a matrix or stack of them that is named like one or big."""
        if self.is_named_weight or self.parameter.dim() < 2:
            return self.is_named_weight
        if self.is_bias_or_norm or self._says(_POSITION_WORD) or len(self.parameter) == 1:
            return False
        shape = self.parameter.shape
        side = min(shape[1:]) if self._is_stack else min(shape[0], shape[1:].numel())
        if self._says(_MATRIX_WORD) or self._in_experts:
            return side >= _LEAST_SIDE or (self._is_stack and side > 1)
        is_state = self._says(_STATE_WORD) and not self._says(_TABLE_WORD)
        return side >= _LEAST_UNNAMED_SIDE and self.parameter.numel() >= _LEAST_UNNAMED_SIZE and not is_state

    @property
    def is_constant_kernel(self) -> bool:
        """A small frozen filter that was constructed and not learned, such as a blur or a detector's bins."""
        values = self.parameter
        is_readable = type(values) is nn.Parameter and not values.is_meta  # neither fake nor sharded
        if values.requires_grad or not is_readable or not isinstance(self._layer, _ConvNd | nn.Linear):
            return False
        if values.dim() < 2 or values[0].numel() > _LARGEST_CONSTANT:
            return False
        rows = values.detach().flatten(1)
        if is_repeated := len(rows) > 1 and torch.equal(rows[0], rows[1]) and bool((rows == rows[0]).all()):
            rows = rows[:1]
        if rows.numel() > _LARGEST_CONSTANT or len((numbers := rows.flatten().cpu().double()).abs().unique()) < 2:
            return False
        steps = numbers.diff()
        is_ramp = len(steps) > 2 and torch.allclose(steps, steps.mean(), rtol=0.01, atol=0)
        is_symmetric = torch.equal(numbers.abs(), numbers.abs().flip(0))
        return is_repeated or is_ramp or is_symmetric or not (numbers * 16).frac().any()

    @property
    def is_bias_or_norm(self) -> bool:
        is_gain = self.attribute == "weight_g" or isinstance(self.module, ParametrizationList)
        is_bias = self._says(_BIAS_WORD) and "lora" not in self._name
        return not self.is_named_weight and (is_gain or is_bias or self._is_norm)

    @property
    def role(self) -> Role:
        layer, layer_name = self._layer, self.ancestors[self._depth][0]
        is_table = isinstance(layer, nn.Embedding | nn.EmbeddingBag) or (
            self._says(_TABLE_WORD) and not self._says(_MATRIX_WORD) and self.parameter.dim() == 2
        )
        if self._says(_POSITION_WORD) or (is_table and _has_word(layer_name, _POSITION_WORD)):
            return "position"
        if not self.is_weight:
            return "other"
        if is_table:
            return "embedding"
        if isinstance(layer, _ConvNd):
            return "convolution"
        if isinstance(layer, nn.RNNBase | nn.RNNCellBase):
            return "recurrent"
        if self._is_router:
            return "router"
        if self._is_stack or any(name == "experts" for name, _ in self.ancestors):
            return "expert"
        return "output" if layer_name in ("lm_head", "embed_out") else "linear"

    def orientation(self, *, named_only: bool = False) -> tuple[int, int]:
        """The `axis` and the `blocks` of its layout. `named_only` knows only the layers that hold a named weight."""
        layer, shape = self.module if named_only else self._layer, self.parameter.shape
        if len(shape) > 1 and isinstance(layer, _TRANSPOSED):
            return 1, layer.groups if len(shape) > 2 else 1
        if len(shape) > 1 and type(layer).__name__ == "Conv1D" and hasattr(layer, "nf"):  # transformers' Linear
            return 1, 1
        if named_only or not self.is_weight:
            return 0, 1
        if self._is_stack:
            return 2 if self._outputs_last() else 1, shape[0]
        if len(shape) != 2 or self.role in ("embedding", "position") or isinstance(layer, nn.Linear):
            return 0, 1
        if experts := self._merged_experts:
            return (1, experts) if self._says(_OUTPUT_WORD) else (0, 1)
        is_projection = self._name == "mm_input_projection_weight"  # Gemma 3's
        return int(is_projection if self.is_named_weight else self._outputs_last()), 1

    @property
    def _depth(self) -> int:
        """Where in `ancestors` the layer is, since containers and parametrizations only hold its parameters."""
        if isinstance(self.module, ParametrizationList) and len(self.ancestors) > 2:
            return -3
        return -2 if isinstance(self.module, nn.ParameterList | nn.ParameterDict) and len(self.ancestors) > 1 else -1

    @property
    def _layer(self) -> nn.Module:
        return self.ancestors[self._depth][1]

    @property
    def _name(self) -> str:
        """What the layer calls the parameter."""
        return self.attribute if self._depth == -1 else f"{self.ancestors[-1][0]}_{self.attribute}"

    def _says(self, word: re.Pattern[str]) -> bool:
        return _has_word(self._name, word)

    @property
    def _is_norm(self) -> bool:
        return isinstance(self.module, nn.LayerNorm | nn.RMSNorm) or type(self.module).__name__.endswith("Norm")

    @property
    def _in_experts(self) -> bool:
        kind = type(self._layer).__name__.lower()
        return "expert" in f"{self.ancestors[self._depth][0]} {kind} {self._name}" or kind.endswith("moe")

    @property
    def _is_stack(self) -> bool:
        """Matrices stacked along axis 0. A named weight of three axes is a kernel, unless its layer holds experts."""
        if self.parameter.dim() != 3 or isinstance(self._layer, _ConvNd | nn.Bilinear):
            return False
        count = len(self.parameter)
        counts_experts = any("expert" in key and _is_count(value, count) for key, value in vars(self._layer).items())
        has_router = bool(set(self._router_widths()) & set(self.parameter.shape[1:]))
        return self._in_experts or counts_experts or (has_router if self.is_named_weight else self._is_wide)

    @property
    def _is_wide(self) -> bool:
        """Few large matrices, unlike a kernel or attention's [inputs, heads, width of a head]."""
        count, *sides = self.parameter.shape
        return min(sides) >= _LEAST_SIDE and count <= max(sides) and "kernel" not in self._name

    @property
    def _merged_experts(self) -> int:
        """How many experts a [experts * width, model's width] matrix holds, as in DBRX and MegaBlocks. Else 0."""
        count = getattr(self._layer, "moe_num_experts", 0)
        return count if isinstance(count, int) and count > 0 and len(self.parameter) % count == 0 else 0

    @property
    def _is_router(self) -> bool:
        above = self.ancestors[: len(self.ancestors) + self._depth + 1]
        if any(name == "router" or type(module).__name__.endswith("Router") for name, module in above[-2:]):
            return True
        beside_experts = len(above) > 1 and any("expert" in name for name in above[-2][1]._modules)
        return beside_experts and above[-1][0] in ("gate", "gating", "shared_expert_gate")

    def _router_widths(self) -> Iterator[int]:
        """The inputs of each router, in or beside the layer, that has an output for each matrix of this stack."""
        for _, module in self.ancestors[max(len(self.ancestors) + self._depth - 1, 0) :]:
            for name, weight in module.named_parameters():
                is_gate = name.count(".") < 2 and re.search("rout|gat", name) and "bias" not in name
                if is_gate and weight.dim() == 2 and len(weight) == len(self.parameter):
                    yield weight.shape[1]

    def _outputs_last(self) -> bool:
        """Whether a matrix, or each of a stack, is [inputs, outputs]. The first evidence that decides is taken."""
        layer, (rows, columns) = self._layer, self.parameter.shape[-2:]
        if isinstance(stated := getattr(layer, "is_transposed", None), bool):
            return stated
        gate_up, down = (layer._parameters.get(name) for name in ("gate_up_proj", "down_proj"))
        if gate_up is not None and down is not None:
            return gate_up.shape[-1] == 2 * down.shape[-2]
        output_widths: list[object] = [bias.shape[-1] for bias in self._biases()]
        output_widths += [getattr(layer, name, None) for name in ("out_features", "output_size", "out_dim")]
        input_widths = [getattr(layer, name, None) for name in ("in_features", "input_size", "in_dim")]
        if self._is_stack:
            model_widths = [*self._router_widths(), *(getattr(layer, name, None) for name in _WIDTHS)]
            (output_widths if self._says(_OUTPUT_WORD) else input_widths).extend(model_widths)
        for widths, last in ((output_widths, columns), (input_widths, rows)):
            for width in widths if rows != columns else ():
                if _is_count(width, rows) or _is_count(width, columns):
                    return width == last
        # Code that says "weight" or "up_proj" follows nn.Linear. Other code writes x @ w.
        return not (self.is_named_weight or self._name.endswith("_proj") or "lora" in self._name)

    def _biases(self) -> Iterator[Tensor]:
        name = self._name
        for candidate in (f"{name}_bias", name.replace("weight", "bias"), re.sub("^[wW]", "b", name)):
            if candidate != name and (bias := self._layer._parameters.get(candidate)) is not None and bias.dim():
                yield bias


def _has_word(name: str, word: re.Pattern[str]) -> bool:
    return any(word.fullmatch(part) for part in name.lower().split("_"))


def _is_count(value: object, count: int) -> bool:
    return type(value) is int and value == count
