"""Lets transformers' `from_pretrained` and `save_pretrained` keep qadmm's format packed.

`import qadmm` has this module imported as soon as transformers loads its own quantizers.
"""

import functools
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import nn
from transformers.quantizers.auto import register_quantization_config, register_quantizer
from transformers.quantizers.base import HfQuantizer
from transformers.utils.quantization_config import QuantizationConfigMixin

from qadmm.distributed import mesh_groups, together
from qadmm.errors import QadmmError, listed, refuse_newer
from qadmm.files import PathLike
from qadmm.formats import packed_file
from qadmm.formats.model_folder import keep_in_float32, packed, whole_model
from qadmm.formats.model_folder.names import CheckpointNames
from qadmm.formats.packed_file import PackedFile
from qadmm.model import named_tensors
from qadmm.runtime.saving import load_contents, pack_model
from qadmm.weights import QuantizedWeight

__all__ = ["save_packed"]


def save_packed(
    model: nn.Module, weights: Mapping[str, QuantizedWeight], folder: PathLike, *, dtype: torch.dtype | None = None
) -> None:
    """Write a quantized transformers model as a folder that `from_pretrained` opens with its weights packed.

    The program that opens it must import qadmm first. Without that, `from_pretrained` raises and says so.

    All else is taken from the folder that the model was loaded from: tensors that transformers does not load,
    config.json, and the files of the tokenizer and the processor. Under FSDP2 all processes must call this.

    Args:
        model: A transformers model or a SentenceTransformer, on the grid. It is not changed.
        weights: From `calibrate`, `distill` or `ADMMQuantizer.finalize`.
        folder: Created, or an earlier export in it is replaced.
        dtype: In which the folder opens. The default is the model's.

    Returns:
        Nothing.

    Raises:
        QadmmError: If `weights` do not match the model, or `folder` holds a float model. Nothing is written then.

    Example:
        >>> import tempfile, torch, transformers, qadmm
        >>> sizes = dict(hidden_size=32, intermediate_size=32, num_hidden_layers=1, num_attention_heads=1)
        >>> model = transformers.LlamaForCausalLM(transformers.LlamaConfig(vocab_size=32, **sizes))
        >>> weights = qadmm.calibrate(model, [torch.randint(32, (4, 16))], "int4", progress=False)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     save_packed(model, weights, folder)
        ...     loaded = transformers.AutoModelForCausalLM.from_pretrained(folder)
        >>> qadmm.packed_layers(loaded)["lm_head.weight"].grid
        'int4'
    """
    whole, weights = whole_model(model, weights)
    contents, groups = pack_model(whole, weights), mesh_groups(whole.parameters())
    with together(groups):
        if all(group.rank() == 0 for group in groups):
            packed.write(model, whole, contents, Path(folder), dtype)


@register_quantization_config("qadmm")
class _Config(QuantizationConfigMixin):
    def __init__(self, version: int = packed.VERSION, **_: Any) -> None:
        refuse_newer("This folder has qadmm's format version", version, packed.VERSION)
        self.quant_method, self.version = "qadmm", version  # type: ignore[assignment]


@register_quantizer("qadmm")
class _Loader(HfQuantizer):
    """Has transformers build the model on the meta device and find the file, and then fills it with `qadmm.load`."""

    requires_calibration = True

    def update_attn_implementation(self, config: Any) -> Any:
        """The one hook that sees the configuration before transformers looks for the weights."""
        config.transformers_weights = packed.WEIGHTS
        return config

    def update_device_map(self, device_map: Any) -> Any:
        """A packed model lies on one device. "auto" takes the accelerator, if there is one."""
        if isinstance(device_map, str):
            device_map = {"": torch.accelerator.current_accelerator(check_available=True) or "cpu"}
        places = {str(place): place for place in (device_map or {"": "cpu"}).values()}
        if len(places) > 1 or "disk" in places:
            raise QadmmError(f"A packed model lies on one device, and this device_map has {listed(places)}.")
        (self._device,) = places.values()
        return {"": self._device}

    def _process_model_before_weight_loading(self, model: Any, checkpoint_files: list[str], **_: Any) -> None:  # type: ignore[override]
        # With an empty state_dict, transformers finds nothing missing, so it allocates no float weights.
        self._file = Path(checkpoint_files[0])
        self._hiding = model.register_state_dict_post_hook(lambda module, state, prefix, metadata: state.clear())
        self._ignored = model._keys_to_ignore_on_load_unexpected
        model._keys_to_ignore_on_load_unexpected = {".*"}

    def _process_model_after_weight_loading(self, model: Any, **_: Any) -> Any:
        vars(self).pop("_hiding").remove()
        model._keys_to_ignore_on_load_unexpected = vars(self).pop("_ignored")
        keep_in_float32(model)
        model.tie_weights()
        with torch.device("cpu"):
            contents = packed_file.read(self._file)
        if type(model).__name__ not in (model.config.architectures or ()):
            contents = _part_for(model, contents)
        _untie(model, contents)
        load_contents(model, contents, self._file, packed=True).to(self._device)
        # transformers' own method would rename and shard the tensors, and drop the guard from config.json.
        model.save_pretrained = functools.partial(_save_pretrained, model)
        return model

    def is_serializable(self) -> bool:
        return False

    @property
    def is_trainable(self) -> bool:
        """With adapters. Trainer itself refuses a quantized model that has none."""
        return True

    @property
    def is_compileable(self) -> bool:
        return True


def _part_for(model: Any, contents: PackedFile) -> PackedFile:
    """What another class than the saved one takes of the file, as `AutoModel` takes all but the head."""
    keys = CheckpointNames(model, contents.shapes()).keys
    stored = {name: contents.aliases.get(key, key) for name, key in keys.items()}
    first = {key: name for name, key in reversed(stored.items())}
    layers = {key.rpartition(".")[0]: name.rpartition(".")[0] for name, key in keys.items()}

    def renamed(values: Mapping[str, Any], names: Mapping[str, str] = first) -> dict[str, Any]:
        return {names[key]: value for key, value in values.items() if key in names}

    return replace(
        contents,
        weights=renamed(contents.weights),
        dtypes=renamed(contents.dtypes),
        tensors=renamed(contents.tensors),
        aliases={name: first[key] for name, key in stored.items() if first[key] != name},
        activations=renamed(contents.activations, layers),
    )


def _untie(model: Any, contents: PackedFile) -> None:
    """Keep apart what the config ties and the file holds twice, as transformers does for float weights."""
    tensors, held = named_tensors(model), {*contents.weights, *contents.tensors}
    for name, first in model.get_expanded_tied_weights_keys(all_submodels=True).items():
        stored = {contents.aliases.get(one, one) for one in (name, first)}
        if len(stored) == 2 and stored <= held and isinstance(tensors[name], nn.Parameter):
            parent, _, attribute = name.rpartition(".")
            setattr(
                model.get_submodule(parent), attribute, nn.Parameter(torch.empty_like(tensors[name], device="meta"))
            )
            model.all_tied_weights_keys.pop(name, None)


def _save_pretrained(model: nn.Module, save_directory: PathLike, is_main_process: bool = True, **options: Any) -> None:
    """Write the model as the kind of folder that it came from. It is one file, whatever `max_shard_size` says."""
    if given := [name for name in ("state_dict", "push_to_hub", "variant") if options.get(name)]:
        raise QadmmError(f"save_pretrained of a packed model does not take {listed(given)}.")
    if is_main_process:
        save_packed(model, {}, save_directory)
