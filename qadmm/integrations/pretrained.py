"""Lets transformers' `from_pretrained` and `save_pretrained` keep qadmm's format packed.

`import qadmm` has this module imported as soon as transformers loads its own quantizers.
"""

import functools
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from torch import nn
from transformers.quantizers.auto import register_quantization_config, register_quantizer
from transformers.quantizers.base import HfQuantizer
from transformers.utils.quantization_config import QuantizationConfigMixin

from qadmm.errors import QadmmError, listed, refuse_newer
from qadmm.files import PathLike
from qadmm.formats.model_folder import atomic_folder, keep_in_float32, transformers_model, write_config
from qadmm.runtime.saving import load, save
from qadmm.weights import QuantizedWeight

__all__ = ["save_packed"]

_VERSION = 1
_WEIGHTS = "packed.safetensors"
# Faced with an unknown quantization, transformers only warns, and goes on with random weights. But it refuses a
# `transformers_weights` that is no file name, and quotes it. So config.json has this, and the plug-in replaces it.
_WITHOUT_PLUG_IN = "this model is in qadmm's format. Run `import qadmm` before you open it"


def save_packed(model: nn.Module, weights: Mapping[str, QuantizedWeight], folder: PathLike) -> None:
    """Write a quantized transformers model as a folder that `from_pretrained` opens with its weights packed.

    The program that opens it must import qadmm first. Without that, `from_pretrained` raises and says so.

    Args:
        model: A transformers model on the grid. It is not changed.
        weights: From `calibrate`, `distill` or `ADMMQuantizer.finalize`.
        folder: Created, or an earlier export in it is replaced. Save the tokenizer there yourself.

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
    plain = transformers_model(model)
    fields = {"quantization_config": _Config().to_dict(), "transformers_weights": _WITHOUT_PLUG_IN}
    with atomic_folder(folder) as partial:
        save(plain, weights, partial / _WEIGHTS)
        write_config(plain, partial, fields)


@register_quantization_config("qadmm")
class _Config(QuantizationConfigMixin):
    def __init__(self, version: int = _VERSION, **_: Any) -> None:
        refuse_newer("This folder has qadmm's format version", version, _VERSION)
        self.quant_method, self.version = "qadmm", version  # type: ignore[assignment]


@register_quantizer("qadmm")
class _Loader(HfQuantizer):
    """Has transformers build the model on the meta device and find the file, and then fills it with `qadmm.load`."""

    requires_calibration = True

    def update_attn_implementation(self, config: Any) -> Any:
        """The one hook that sees the configuration before transformers looks for the weights."""
        config.transformers_weights = _WEIGHTS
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
        load(model, self._file, packed=True).to(self._device)
        # transformers' own method would rename and shard the tensors, and drop the guard from config.json.
        model.save_pretrained = functools.partial(_save_pretrained, model)
        return model

    def is_serializable(self) -> bool:
        return False

    @property
    def is_trainable(self) -> bool:
        return False

    @property
    def is_compileable(self) -> bool:
        return True


def _save_pretrained(model: nn.Module, save_directory: PathLike, is_main_process: bool = True, **options: Any) -> None:
    """Write the model as the kind of folder that it came from. It is one file, whatever `max_shard_size` says."""
    if given := [name for name in ("state_dict", "push_to_hub", "variant") if options.get(name)]:
        raise QadmmError(f"save_pretrained of a packed model does not take {listed(given)}.")
    if is_main_process:
        save_packed(model, {}, save_directory)
