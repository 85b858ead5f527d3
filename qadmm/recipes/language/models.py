"""Loads the float model, whole or offloaded, and builds its quantized copy from packed weights."""

import copy
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
import transformers
from torch import Tensor, nn

from qadmm.calibration.capture.memory import Trimmer
from qadmm.errors import QadmmError, listed
from qadmm.formats.model_folder import keep_in_float32, value_of
from qadmm.formats.packed_file import PackedFile
from qadmm.model import named_tensors
from qadmm.recipes.language.source import Source, explained
from qadmm.recipes.memory import room_left
from qadmm.runtime.filling import fill
from qadmm.weights import QuantizedWeight

_WEIGHTS_SHARE = 0.5  # of the device's memory. Activations, statistics and codes need the rest.


def empty_model(config: Any, dtype: torch.dtype) -> Any:
    """The architecture on the meta device."""
    config = copy.deepcopy(config)
    with explained(f"Cannot build this {config.model_type} model"), torch.device("meta"):
        model = transformers.AutoModelForCausalLM.from_config(config, dtype=dtype, trust_remote_code=False)
    keep_in_float32(model)
    return model.eval()


def is_too_large(empty: nn.Module, device: torch.device) -> bool:
    return sum(parameter.nbytes for parameter in empty.parameters()) > _WEIGHTS_SHARE * room_left(device)


def load_model(source: Source, empty: Any, device: torch.device, offload_folder: Path | None) -> Any:
    """The float model, in the dtype of `empty`. With a folder, accelerate loads each block only while it runs.

    Blocks are read from the model's own files. The folder takes those that transformers rearranges, such as experts.
    """
    options = {**source.arguments, "dtype": empty.dtype, "use_kernels": False, "output_loading_info": True}
    place = device.index if device.index is not None and device.type != "mps" else device.type  # accelerate's names
    options["device_map"] = {"": place}
    if source.is_gguf:
        options["quantization_config"] = transformers.GgufConfig(dequantize=True)
    if offload_folder is not None:
        places = dict(_places(empty, _blocks(empty), place, "cpu" if source.is_gguf else "disk"))
        options |= {"device_map": places, "offload_folder": offload_folder}
    with explained(f"Cannot load {source.path}"):
        loaded: Any = transformers.AutoModelForCausalLM.from_pretrained(**options, ignore_mismatched_sizes=True)
    model, outcome = loaded
    # transformers would fill these with random values.
    if missing := sorted(outcome["missing_keys"]):
        raise QadmmError(f"{source.path} lacks the weights {listed(missing, 3)}.")
    if other := sorted(name for name, *_ in outcome["mismatched_keys"]):
        raise QadmmError(f"In {source.path}, the shapes of {listed(other, 3)} are not those that its config gives.")
    if offload_folder is not None:
        _trim_between(_blocks(model))
    return model


def on_cpu(weight: QuantizedWeight) -> QuantizedWeight:
    return QuantizedWeight.from_codes(weight.codes.cpu(), weight.placement.map(Tensor.cpu), weight.scheme)


def packed_copy(model: Any, weights: Mapping[str, QuantizedWeight], dtype: torch.dtype) -> Any:
    """A model on the CPU that computes with exactly the values of `weights`, and takes only their packed size."""
    state = named_tensors(model)
    first_names = {id(state[name]): name for name in weights}
    aliases = {name: first for name, one in state.items() if (first := first_names.setdefault(id(one), name)) != name}
    floats = {name: value_of(model, name).cpu() for name in state if name not in weights and name not in aliases}
    config = copy.deepcopy(model.config)
    if not aliases:  # transformers unties weights that differ in the files, but leaves the config as it is
        config.tie_word_embeddings = config.get_text_config().tie_word_embeddings = False
    packed = empty_model(config, dtype)
    packed.generation_config = model.generation_config
    fill(packed, PackedFile(weights, dict.fromkeys(weights, dtype), floats, aliases, {}), packed=True, exact=True)
    return packed


@contextmanager
def on_device(model: Any, device: torch.device, *, by_block: bool) -> Iterator[None]:
    """Let a model on the CPU run on `device`. With `by_block`, each block is there only while it runs."""

    def arrive(block: nn.Module, _: Any) -> None:
        block.to(device)

    def leave(block: nn.Module, *_: Any) -> None:
        block.cpu()

    blocks = _blocks(model) if by_block else []
    hooks = [block.register_forward_pre_hook(arrive) for block in blocks]
    hooks += [block.register_forward_hook(leave) for block in blocks]
    inside = {module for block in blocks for module in block.modules()}
    try:
        for module in model.modules():
            if module not in inside:
                module._apply(lambda tensor: tensor.to(device), recurse=False)
        yield
    finally:
        for hook in hooks:
            hook.remove()
        model.cpu()


def _blocks(model: Any) -> list[nn.Module]:
    return [module for module in model.modules() if type(module).__name__ in (model._no_split_modules or ())]


def _trim_between(blocks: list[nn.Module]) -> None:
    """Hand freed memory back whenever another block starts. Else the holes that each leaves would add up with depth."""
    trim, running = Trimmer(seconds=0), None

    def on_start(block: nn.Module, _: Any) -> None:
        nonlocal running
        if running != id(block):
            running = id(block)
            trim()

    for block in blocks:
        block.register_forward_pre_hook(on_start)


def _places(
    module: nn.Module, blocks: list[nn.Module], device: int | str, away: str, name: str = ""
) -> Iterator[tuple[str, Any]]:
    """A device map with the blocks `away`, and all else on the device."""
    if module in blocks or not any(child in blocks for child in module.modules()):
        yield name, away if module in blocks else device
        return
    prefix = f"{name}." if name else ""
    for key, tensor in (*module._parameters.items(), *module._buffers.items()):
        if tensor is not None:
            yield prefix + key, device
    for key, child in module.named_children():
        yield from _places(child, blocks, device, away, prefix + key)
