"""What vLLM asks of a folder beyond what transformers does. Read from the source of vLLM 0.32."""

from collections.abc import Collection, Iterator, Mapping
from typing import Any

from torch import nn

from qadmm.errors import listed
from qadmm.formats.compressed_tensors.floats import FloatFormat
from qadmm.formats.compressed_tensors.forms import Form
from qadmm.formats.compressed_tensors.integers import IntegerFormat
from qadmm.formats.compressed_tensors.layers import stacks

_FUSED = (
    ("q_proj", "k_proj", "v_proj"),
    ("query", "key", "value"),
    ("wq", "wk", "wv"),
    ("q_a_proj", "kv_a_proj_with_mqa"),
    ("gate_proj", "up_proj"),
    ("w1", "w3"),
    ("c_fc_0", "c_fc_1"),
    ("in_proj_qkv", "in_proj_z"),
    ("in_proj_b", "in_proj_a"),
)
"""The layers of one module that vLLM runs as one matmul."""

_FLOAT_HEADS = {
    *("bloom", "deepseek_v4", "exaone_moe", "falcon_h1", "falcon_mamba", "gpt_oss", "jamba", "mamba", "mamba2"),
    *("opt", "qwen3_next", "qwen4_exp_text", "zamba2"),
}
"""The model types whose output layer vLLM builds without looking at the quantization config."""

_FLOAT_LAYERS = ("shared_expert_gate", "classifier", "score", "pooler")
_FLOAT_MODULES = ("MambaMixer", "FalconMambaMixer", "JambaMambaMixer")


def fused_layers(model: nn.Module) -> list[list[str]]:
    """The sets of weights that vLLM joins into one layer, and that must therefore have one format."""
    found = []
    for prefix, module in model.named_modules():
        linear = {name for name, child in module.named_children() if isinstance(child, nn.Linear)}
        for parts in _FUSED:
            if len(present := [part for part in parts if part in linear]) > 1:
                found.append([f"{prefix}.{part}.weight".removeprefix(".") for part in present])
    return found


def float_layers(model: Any) -> dict[str, str]:
    """The weights that vLLM cannot load packed, each with the reason."""
    found: dict[str, str] = {}
    config = model.config
    for prefix, module in model.named_modules():
        if type(module).__name__ in _FLOAT_MODULES or prefix.rpartition(".")[2] in _FLOAT_LAYERS:
            layers = (name for name, one in module.named_modules(prefix=prefix) if isinstance(one, nn.Linear))
            found |= {f"{name}.weight": "vLLM runs this layer only in float" for name in layers}
        # In a vision-language model the output layer has another name, to which vLLM does not translate the config's.
        has_float_head = config.model_type in _FLOAT_HEADS or config.get_text_config() is not config
        if has_float_head and module is model.get_output_embeddings():
            found[f"{prefix}.weight"] = f"vLLM runs the output layer of {config.model_type} only in float"
    return found


def obstacles(model: Any, forms: Mapping[str, Form], mirrored: Collection[str] = ()) -> Iterator[str]:
    """Why vLLM would refuse a folder with these formats, or compute something else. `mirrored` have negative scales."""
    if mixed := [names for names in fused_layers(model) if len({forms.get(name) for name in names}) > 1]:
        yield f"it runs {listed(mixed[0])} as one layer, so they need one grid and group size"
    if packed := [name for name in float_layers(model) if name in forms]:
        yield f"it takes {listed(packed, 3)} only in float, so give None as the grid there"
    floats = {name: form for name, form in forms.items() if isinstance(form, FloatFormat)}
    if odd := [name for name, form in floats.items() if form.activations or (form.grid == "fp8" and form.group)]:
        yield f"it takes {floats[odd[0]].grid}, as in {odd[0]}, only with float inputs and without a group size"
    integers = {name: form for name, form in forms.items() if isinstance(form, IntegerFormat)}
    rounding = {name: form for name, form in integers.items() if form.activations and not form.is_w8a8}
    if odd := [name for name, form in rounding.items() if form.activations and not form.activations.is_symmetric]:
        yield (
            f"with weights other than int8 by channel, as in {odd[0]}, it takes only activations="
            "'int8-dynamic-symmetric'"
        )
    if negative := [name for name in rounding if name in mirrored]:
        grid = f"int{rounding[negative[0]].bits}-pos"
        yield f"with 8-bit inputs it needs positive scales, which {negative[0]} lacks, so use a grid such as {grid!r}"


def experts_together(model: nn.Module) -> list[list[str]]:
    """vLLM runs a layer's experts with one kernel, and transformers reads all layers' by one format."""
    return [names] if (names := stacks(model)) else []
