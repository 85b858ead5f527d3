"""Finds a model's LoRA adapters, refuses the kinds that cannot be merged onto a grid, and takes them out."""

import sys
from collections import Counter
from collections.abc import Mapping
from contextlib import ExitStack
from typing import Any

import torch
from torch import Tensor, nn

from qadmm.distributed import is_sharded, replicas
from qadmm.errors import QadmmError, listed
from qadmm.model import GridSpec
from qadmm.model.hooks import set_until_exit
from qadmm.model.naming import unwrapped

_VARIANTS = (
    *(
        "use_dora",
        "use_qalora",
        "use_bdlora",
        "alora_invocation_tokens",
        "arrow_config",
        "kasa_config",
        "velora_config",
    ),
    *("monteclora_config", "lora_bias", "target_parameters", "trainable_token_indices", "layer_replication"),
    "megatron_config",
)
"""The fields of LoraConfig under which a layer is more than W + s·BA."""
_LAYERS = ("Linear", "Embedding", "Conv1d", "Conv2d", "Conv3d")
_WAY_ON = "Use plain LoRA, or train as you do now, merge, and then call qadmm.calibrate."


class Adapter:
    """One of PEFT's layers, which computes with W + scaling·BA."""

    def __init__(self, layer: Any) -> None:
        self.layer = layer
        (self.name,) = layer.scaling
        self.scaling = layer.scaling[self.name]
        self._is_table = self.name in layer.lora_embedding_A
        self._is_transposed = self._is_table or getattr(layer, "fan_in_fan_out", False)

    @property
    def weight(self) -> nn.Parameter:
        return self.layer.base_layer.weight

    def factors(self, replica: Any = None) -> tuple[Tensor, Tensor]:
        """A and B, of the layer or of a copy that DataParallel has made of it."""
        layer = self.layer if replica is None else replica
        if self._is_table:
            return layer.lora_embedding_A[self.name], layer.lora_embedding_B[self.name]
        return layer.lora_A[self.name].weight, layer.lora_B[self.name].weight

    @torch.no_grad()
    def delta(self) -> Tensor:
        """scaling·BA, in float32 and in the weight's shape."""
        a, b = (factor.flatten(1).float() for factor in self.factors())
        with torch.autocast(a.device.type, enabled=False):
            product = (b * self.scaling) @ a
        return (product.T if self._is_transposed else product).reshape(self.weight.shape)

    def gradients(self, gradient: Tensor, a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
        """Those of A and B, from that of the merged weight."""
        matrix = (gradient.T if self._is_transposed else gradient.flatten(1)).to(a.dtype)
        of_a, of_b = b.flatten(1).T @ matrix, matrix @ a.flatten(1).T
        return of_a.view_as(a) * self.scaling, of_b.view_as(b) * self.scaling


def trains_adapters(model: object, grid: object) -> bool:
    """Whether PEFT has frozen the model's weights, and `grid` does not ask to quantize the adapters themselves."""
    if "peft" not in sys.modules or not isinstance(model, nn.Module) or not _configs(model):
        return False
    if isinstance(grid, Mapping) and any("lora_" in str(key) and choice is not None for key, choice in grid.items()):
        return False
    bases = [layer.get_base_layer() for layer in _tuned_layers(model).values()]
    return not bases or not all(getattr(getattr(base, "weight", None), "requires_grad", False) for base in bases)


def find_adapters(model: nn.Module) -> list[Adapter]:
    """The model's adapters. Raises QadmmError, with the name of the cause, if they cannot be trained onto a grid."""
    for config in _configs(model).values():
        if (kind := getattr(config.peft_type, "value", config.peft_type)) != "LORA":
            raise QadmmError(f"PEFT's {kind} cannot be trained onto a grid. {_WAY_ON}")
        if used := [name for name in _VARIANTS if getattr(config, name, None)]:
            raise QadmmError(f"LoRA with {listed(used)} cannot be trained onto a grid. {_WAY_ON}")
    if len(names := _configs(model)) > 1:
        raise QadmmError(f"The model has several adapters: {listed(names)}. Merge or delete all but the one to train.")
    refuse_sharding(model)
    owners = Counter(id(one) for _, one in model.named_parameters(remove_duplicate=False))
    layers = _tuned_layers(model)
    for name, layer in layers.items():
        if fault := _fault(layer, owners):
            raise QadmmError(f"QAT with LoRA cannot train {name}: {fault}")
    if not layers:
        raise QadmmError("The model's adapters have been merged and unloaded. Add new ones, or unfreeze its weights.")
    return [Adapter(layer) for layer in layers.values()]


def refuse_sharding(model: nn.Module) -> None:
    replicas.refuse_unsupported(model)
    if any(map(is_sharded, model.parameters())) or any(hasattr(module, "unshard") for module in model.modules()):
        raise QadmmError("QAT with LoRA needs the whole model in each process. Use DDP in place of FSDP2.")


def plain_grid(grid: GridSpec) -> GridSpec:
    """`grid` with the patterns that name a PEFT model's parameters turned into those of the merged model."""
    if not isinstance(grid, Mapping):
        return grid
    named = {str(key): choice for key, choice in grid.items() if "lora_" not in str(key)}
    return {key.removeprefix("base_model.model.").replace(".base_layer", ""): choice for key, choice in named.items()}


def remove_adapters(model: nn.Module, stack: ExitStack) -> nn.Module:
    """Take all that PEFT added out of the model, without merging, until the stack closes. Return the plain model."""
    for parent in list(model.modules()):
        for name, child in list(parent.named_children()):
            if hasattr(type(child), "get_base_layer"):
                set_until_exit(stack, parent, name, child.base_layer)
            elif type(child).__name__ == "ModulesToSaveWrapper":
                set_until_exit(stack, parent, name, next(iter(child.modules_to_save.values())))  # type: ignore[operator]
    for module in list(model.modules()):
        if hasattr(type(module), "get_base_model"):
            _see_through(module, stack)
        elif "peft_config" in vars(module) and not hasattr(type(module), "merge_and_unload"):
            _forget_adapters(module, stack)
    return unwrapped(model)


def _see_through(wrapper: Any, stack: ExitStack) -> None:
    """Have a PeftModel stand for the model inside it: in the names of its tensors, and when it is saved."""
    added = [(wrapper, "_qadmm_wraps", "base_model"), (wrapper.base_model, "_qadmm_wraps", "model")]
    if save := getattr(wrapper.get_base_model(), "save_pretrained", None):
        added.append((wrapper, "save_pretrained", save))
    for owner, name, value in added:
        vars(owner)[name] = value
        stack.callback(vars(owner).pop, name)


def _forget_adapters(model: Any, stack: ExitStack) -> None:
    stack.callback(setattr, model, "peft_config", vars(model).pop("peft_config"))
    if hasattr(model, "_hf_peft_config_loaded"):
        set_until_exit(stack, model, "_hf_peft_config_loaded", False)
    output = (
        model.get_output_embeddings() if getattr(getattr(model, "config", None), "tie_word_embeddings", 0) else None
    )
    if output is not None and output.weight is not model.get_input_embeddings().weight:  # as modules_to_save leaves it
        set_until_exit(stack, model.config, "tie_word_embeddings", False)


def _configs(model: nn.Module) -> dict[str, Any]:
    """The config of each adapter, by its name."""
    found: dict[str, Any] = {}
    for module in model.modules():
        if "_qadmm_wraps" not in vars(module):
            found |= vars(module).get("peft_config") or vars(module).get("_peft_config") or {}
    return found


def _tuned_layers(model: nn.Module) -> dict[str, Any]:
    return {name: module for name, module in model.named_modules() if hasattr(type(module), "get_base_layer")}


def _fault(layer: Any, owners: Counter[int]) -> str | None:
    weight = getattr(layer.base_layer, "weight", None)
    if type(weight) is not nn.Parameter or not weight.is_floating_point():
        return "its weight is not a plain float tensor. Load the float model, or train without ADMMQuantizer."
    if weight.is_meta:
        return "its weight is offloaded or on the meta device."
    if variants := [type(variant).__name__ for variant in getattr(layer, "lora_variant", {}).values()]:
        return f"it is a {variants[0]}. {_WAY_ON}"
    if type(layer).__name__ not in _LAYERS or getattr(layer.base_layer, "groups", 1) != 1:
        return (
            f"PEFT's {type(layer).__name__} does not add BA to one whole weight here. Leave it out of target_modules."
        )
    if owners[id(weight)] > 1:
        return "its weight is tied to another layer's, which a merge would change too. Leave it out of target_modules."
    if layer.merged or layer.disable_adapters:
        return "its adapter is merged or disabled."
    if not Adapter(layer).factors()[1].requires_grad:
        return "its adapter is frozen. Load it with is_trainable=True, or merge it and call qadmm.calibrate."
    return None
