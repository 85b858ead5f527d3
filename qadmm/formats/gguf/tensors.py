"""A model's parameters as the tensors that llama.cpp looks for."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor, nn

from qadmm.errors import QadmmError, listed, require
from qadmm.formats.gguf.architectures import Architecture
from qadmm.formats.gguf.blocks import block_bytes
from qadmm.formats.gguf.file import Entry
from qadmm.grids import BLOCK_NAMES, Grid, as_grid
from qadmm.model.naming import plain_modules
from qadmm.weights import QuantizedWeight, check_on_grid

_OUTER = {"model.embed_tokens": "token_embd", "model.norm": "output_norm", "lm_head": "output"}
_IN_BLOCK = {
    "input_layernorm": "attn_norm",
    "self_attn.q_proj": "attn_q",
    "self_attn.k_proj": "attn_k",
    "self_attn.v_proj": "attn_v",
    "self_attn.qkv_proj": "attn_qkv",
    "self_attn.o_proj": "attn_output",
    "self_attn.q_norm": "attn_q_norm",
    "self_attn.k_norm": "attn_k_norm",
    "post_attention_layernorm": "ffn_norm",
    "mlp.gate_proj": "ffn_gate",
    "mlp.up_proj": "ffn_up",
    "mlp.gate_up_proj": "ffn_up",
    "mlp.down_proj": "ffn_down",
    "mlp.gate": "ffn_gate_inp",
    "mlp.experts.gate_up_proj": "ffn_gate_up_exps",
    "mlp.experts.down_proj": "ffn_down_exps",
}
_IN_GEMMA_BLOCK = _IN_BLOCK | {
    "post_attention_layernorm": "post_attention_norm",
    "pre_feedforward_layernorm": "ffn_norm",
    "post_feedforward_layernorm": "post_ffw_norm",
}
_VISION = "model.vision_tower.", "model.multi_modal_projector."
_NEAREST = {1: "q1_0", 1.6: "tq2_0", 2: "q2_0", 3: "q3_k", 4: "q4_0", 5: "q5_0", 6: "q6_k"}
_NEAREST_WITH_ZERO_POINTS = {2: "q2_k", 4: "q4_1", 5: "q5_1"}

_Arrange = Callable[[Tensor], Tensor]
"""For a matrix, it moves or picks whole rows, so it serves for a weight's values and for its rows of bytes alike."""


def check_grid(grid: str | Grid, subject: str = "") -> None:
    """Raise a QadmmError that names the nearest block type, unless the grid is one."""
    grid = as_grid(grid)
    if grid.name in BLOCK_NAMES:
        return
    nearest = _NEAREST.get(grid.code_bits, "q8_0")
    if grid.has_zero_points:
        nearest = _NEAREST_WITH_ZERO_POINTS.get(int(grid.code_bits), nearest)
    elif grid.affine is None and grid.code_bits == 4:
        nearest = "iq4_nl"
    raise QadmmError(f"GGUF cannot hold the grid {grid.name!r}{subject}. The nearest that it can is {nearest!r}.")


def float_entry(name: str, values: Tensor) -> Entry:
    return Entry(name, tuple(values.shape), "float32", 32, values.float)


@dataclass(frozen=True)
class _Parameter:
    name: str
    module: nn.Module
    attribute: str

    @property
    def tensor(self) -> Tensor:
        return getattr(self.module, self.attribute)

    def read(self) -> Tensor:
        """The values on the CPU, also where accelerate has offloaded them."""
        if self.tensor.is_meta and hasattr(self.module, "_hf_hook"):
            with require("accelerate.utils", "language").align_module_device(self.module, "cpu"):
                values = self.tensor.detach()
        else:
            values = self.tensor.detach()
        if values.is_meta:
            raise QadmmError(f"{self.name} is on the meta device and has no values to export.")
        if not values.isfinite().all():
            raise QadmmError(f"Non-finite values (NaN or infinity) in {self.name}.")
        return values.cpu()


def model_entries(model: nn.Module, weights: Mapping[str, QuantizedWeight], architecture: Architecture) -> list[Entry]:
    """An entry for each tensor of the text model. A tied output layer has none: llama.cpp then uses the embedding."""
    parameters = [
        _Parameter(prefix + attribute, module, attribute)
        for prefix, module in plain_modules(model)
        for attribute, _ in module.named_parameters(recurse=False)
    ]
    check_on_grid({parameter.name: parameter.tensor for parameter in parameters}, weights)
    by_tensor = {id(parameter.tensor): weights[parameter.name] for parameter in parameters if parameter.name in weights}
    for tensor in (parameter.tensor for parameter in parameters):
        if id(tensor) not in by_tensor and hasattr(tensor, "unpack"):  # `load(packed=True)` left the codes in it
            by_tensor[id(tensor)] = tensor.unpack()
    named = _under_gguf_names(parameters, architecture)
    output, embedding = named["output.weight"], named["token_embd.weight"]
    # Offloading puts a placeholder of its own in each module, so only the config still knows of the tie.
    offloaded = (output.tensor.is_meta or embedding.tensor.is_meta) and output.name not in weights
    if output.tensor is embedding.tensor or (offloaded and architecture.config.tie_word_embeddings):
        del named["output.weight"]
    return [
        _entry(final_name, parameter, by_tensor.get(id(parameter.tensor)), arrange)
        for name, parameter in named.items()
        for final_name, arrange in _arrangements(name, architecture).items()
    ]


def _under_gguf_names(parameters: list[_Parameter], architecture: Architecture) -> dict[str, _Parameter]:
    text = [parameter for parameter in parameters if not parameter.name.startswith(_VISION)]
    names = [_gguf_name(parameter.name, architecture) for parameter in text]
    if not any(parameter.name.endswith("lm_head.weight") for parameter in text):
        raise QadmmError("The model has no output layer `lm_head`. Load it with AutoModelForCausalLM.")
    if unknown := [parameter.name for parameter, name in zip(text, names, strict=True) if not name]:
        raise QadmmError(
            f"llama.cpp's {architecture.name} has no place for {listed(unknown, 3)}. "
            "Merge adapters, and remove pruning masks and parametrizations, before quantizing."
        )
    named, config = dict(zip(names, text, strict=True)), architecture.config
    found = sum(name.endswith(".attn_norm.weight") for name in named), *named["token_embd.weight"].tensor.shape
    if found != (stated := (config.num_hidden_layers, config.vocab_size, config.hidden_size)):
        raise QadmmError(f"The model's layers, tokens and width are {found}, but its config says {stated}.")
    return named


def _gguf_name(name: str, architecture: Architecture) -> str:
    """llama.cpp's name for a parameter, or "" if it has none."""
    name = name.replace("model.language_model.", "model.", 1)
    suffix = "bias" if name.endswith(".bias") else "weight"
    stem = name.removesuffix(f".{suffix}")
    if stem in _OUTER:
        return f"{_OUTER[stem]}.weight" if suffix == "weight" else ""
    in_block = _IN_GEMMA_BLOCK if architecture.name == "gemma3" else _IN_BLOCK
    match = re.fullmatch(r"model\.layers\.(\d+)\.(.+)", stem)
    return f"blk.{match[1]}.{in_block[match[2]]}.{suffix}" if match and match[2] in in_block else ""


def _arrangements(name: str, architecture: Architecture) -> dict[str, _Arrange]:
    """The tensors that a parameter becomes."""
    if "ffn_gate_up_exps" in name:
        return {
            name.replace("gate_up", "gate"): lambda rows: rows.chunk(2, 1)[0],
            name.replace("gate_up", "up"): lambda rows: rows.chunk(2, 1)[1],
        }
    if architecture.name == "llama" and re.search(r"\.attn_[qk]\.", name):
        # transformers rotates entry i of a head with entry i + half, and llama.cpp's Llama rotates neighbours.
        half = architecture.head_size // 2
        return {name: lambda rows: rows.unflatten(0, (-1, 2, half)).transpose(1, 2).flatten(0, 2)}
    if architecture.name == "gemma3" and name.endswith("norm.weight"):
        gain = architecture.query_gain if "attn_q_norm" in name else 1
        return {name: lambda values: (values + 1) * gain}  # transformers stores Gemma's gains less 1
    return {name: lambda rows: rows}


def _entry(name: str, parameter: _Parameter, weight: QuantizedWeight | None, arrange: _Arrange) -> Entry:
    stored = tuple(parameter.tensor.shape)
    shape = tuple(arrange(torch.empty(stored, device="meta")).shape)
    if weight is not None and len(shape) > 1:
        check_grid(weight.grid, f" of {parameter.name}")
        if weight.layout.axis != len(shape) - 2 or weight.layout.inputs != shape[-1]:
            raise QadmmError(f"GGUF's blocks run along a weight's last axis, and those of {parameter.name} do not.")
        bits = weight.scheme.bits_per_weight
        return Entry(name, shape, weight.grid.name, bits, lambda: arrange(block_bytes(weight).view(*stored[:-1], -1)))
    dtype = parameter.tensor.dtype
    if len(shape) == 1 or "ffn_gate_inp" in name or dtype not in (torch.float16, torch.bfloat16):
        dtype = torch.float32  # llama.cpp takes norms, biases and routers in nothing else
    read = parameter.read if weight is None else partial(weight.dequantize, parameter.tensor.dtype)
    return Entry(
        name, shape, str(dtype).removeprefix("torch."), 8 * dtype.itemsize, lambda: arrange(read().to("cpu", dtype))
    )
