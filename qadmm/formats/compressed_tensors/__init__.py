"""Writes a transformers model in the integer formats of compressed-tensors, which transformers and vLLM open."""

import json
from collections import Counter
from collections.abc import Container, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import safetensors.torch
from torch import Tensor, nn

from qadmm.activations import ranges_of
from qadmm.distributed import refuse_sharded
from qadmm.errors import QadmmError, listed, require, warn_user
from qadmm.files import PathLike
from qadmm.formats.compressed_tensors.inputs import input_tensors, storable_ranges
from qadmm.formats.compressed_tensors.integers import IntegerFormat, IntegerWeight, check_grid, integer_format
from qadmm.formats.compressed_tensors.layers import align_experts, checkpoint_form, checkpoint_rows, quantization_config
from qadmm.formats.model_folder import atomic_folder, transformers_model, value_of, write_config
from qadmm.model import check_finite, named_tensors
from qadmm.weights import QuantizedWeight, Scheme, check_on_grid
from qadmm.weights.ranges import ActivationRange

__all__ = ["check_grid", "check_schemes", "export_compressed_tensors"]

_SHARD_BYTES = 4 * 10**9


def export_compressed_tensors(model: nn.Module, weights: Mapping[str, QuantizedWeight], folder: PathLike) -> None:
    """Write a quantized transformers model as a folder for stock `from_pretrained`, in the format of vLLM.

    The folder gets exactly the codes and scales in `weights`. Binary and ternary weights take 2 bits there, and
    "int2" takes 3. Only linear layers and experts are packed. Any other quantized weight, such as an embedding or an
    output layer tied to it, is stored as its float values, with a warning. Activations may be "int8" or
    "int8-dynamic".

    Args:
        model: A transformers model on the grid. It is not changed.
        weights: From `calibrate`, `distill` or `ADMMQuantizer.finalize`. A packed model brings its own codes, so
            `{}` will do.
        folder: Created, or an earlier export in it is replaced. Save the tokenizer there yourself.

    Returns:
        Nothing.

    Raises:
        QadmmError: If `weights` do not match the model, the format cannot hold their grids or most of their layers,
            or `folder` holds a float model. Nothing is written then.

    Example:
        >>> import tempfile, torch, transformers, qadmm
        >>> sizes = dict(hidden_size=32, intermediate_size=32, num_hidden_layers=1, num_attention_heads=1)
        >>> model = transformers.LlamaForCausalLM(transformers.LlamaConfig(vocab_size=32, **sizes))
        >>> weights = qadmm.calibrate(model, [torch.randint(32, (4, 16))], {"*_proj": "int4"}, progress=False)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     qadmm.export_compressed_tensors(model, weights, folder)
        ...     transformers.AutoConfig.from_pretrained(folder).quantization_config["format"]
        'pack-quantized'
    """
    require("compressed_tensors", "language")
    refuse_sharded(model, "export_compressed_tensors")
    model = transformers_model(model)
    state = named_tensors(model)
    check_on_grid(state, weights)
    ranges = ranges_of(model, weights)
    weights = _own_codes(model, weights) | dict(weights)
    if not weights:
        raise QadmmError(
            "`weights` is empty and the model is not packed. Pass what calibrate() or finalize() returned."
        )
    check_finite((name, value) for name, value in model.named_parameters() if name not in weights)
    rows = _packable_rows(model, weights)
    ends = {name: weights[name].scheme.code_range(weights[name].codes) for name in rows}
    formats = align_experts(model, {name: integer_format(name, weights[name].scheme, ends[name]) for name in rows})
    ranges = storable_ranges(ranges, formats)
    formats |= {name: formats[name]._replace(activations=limits.grid) for name, limits in ranges.items()}

    def tensors() -> Iterator[tuple[str, Tensor]]:
        yield from _float_tensors(model, weights, formats)
        for name, form in formats.items():
            yield from _packed_tensors(weights[name], form, rows[name], ranges.get(name))

    with atomic_folder(folder) as partial:
        _write_shards(tensors(), partial)
        write_config(model, partial, {"quantization_config": quantization_config(model, formats)})


def check_schemes(model: nn.Module, schemes: Mapping[str, Scheme]) -> None:
    """Refuse what the export would refuse once these weights have been quantized."""
    ranges = {name: schemes[name].grid.code_range or (0, 0) for name in _packable_rows(model, schemes)}
    align_experts(model, {name: integer_format(name, schemes[name], ends) for name, ends in ranges.items()})


def _own_codes(model: nn.Module, given: Container[str]) -> dict[str, QuantizedWeight]:
    """Those that `load(packed=True)` has left in the parameters."""
    return {
        name: one.unpack() for name, one in model.named_parameters() if name not in given and hasattr(one, "unpack")
    }


def _packable_rows(model: nn.Module, names: Iterable[str]) -> dict[str, dict[str, Tensor]]:
    """`checkpoint_rows` of the parameters that the format packs. Warns of the others, or refuses if they are most."""
    rows = {name: checkpoint_rows(model, name) for name in names}
    uses = Counter(id(parameter) for _, parameter in model.named_parameters(remove_duplicate=False))
    packed = {name: found for name, found in rows.items() if found and uses[id(model.get_parameter(name))] == 1}
    if rest := [name for name in rows if name not in packed]:
        fault = f"compressed-tensors packs only untied linear layers and experts, not {listed(rest, 3)}."
        if len(rest) >= len(packed):
            raise QadmmError(f"{fault} Use qadmm's own format for this model.")
        warn_user(f"{fault} These are stored as float values, so quantizing them saves nothing.")
    return packed


def _float_tensors(
    model: Any, weights: Mapping[str, QuantizedWeight], packed: Container[str]
) -> Iterator[tuple[str, Tensor]]:
    """A tensor that transformers will tie again is left out under its second name."""
    state, tied = named_tensors(model), model.all_tied_weights_keys
    names = [name for name in state if name not in packed and state.get(tied.get(name, "")) is not state[name]]
    kept = {one: weights[one].dequantize(state[one].dtype) if one in weights else value_of(model, one) for one in names}
    for name, value in checkpoint_form(model, kept).items():
        yield name, value.to("cpu", copy=True).contiguous()


def _packed_tensors(
    weight: QuantizedWeight, form: IntegerFormat, rows: Mapping[str, Tensor], limits: ActivationRange | None
) -> Iterator[tuple[str, Tensor]]:
    whole = IntegerWeight.of(weight, form)
    for layer, chosen in rows.items():
        for key, value in (whole.rows(chosen).tensors(form) | input_tensors(limits)).items():
            yield f"{layer}.{key}", value


def _write_shards(tensors: Iterable[tuple[str, Tensor]], folder: Path) -> None:
    """Write one file, or for a large model several and their index, holding one of them in memory at a time."""
    contents, total = [], 0
    for number, shard in enumerate(_shards(tensors)):
        try:
            safetensors.torch.save_file(shard, folder / str(number), {"format": "pt"})
        except safetensors.SafetensorError as error:
            raise OSError(f"Cannot write the weights: {error}") from error
        contents.append(list(shard))
        total += sum(tensor.nbytes for tensor in shard.values())
        shard.clear()
    if len(contents) == 1:
        (folder / "0").rename(folder / "model.safetensors")
        return
    files: dict[str, str] = {}
    for number, names in enumerate(contents):
        path = (folder / str(number)).rename(folder / f"model-{number + 1:05}-of-{len(contents):05}.safetensors")
        files |= dict.fromkeys(names, path.name)
    index = {"metadata": {"total_size": total}, "weight_map": files}
    (folder / "model.safetensors.index.json").write_text(json.dumps(index, indent=2) + "\n", "utf-8")


def _shards(tensors: Iterable[tuple[str, Tensor]]) -> Iterator[dict[str, Tensor]]:
    shard: dict[str, Tensor] = {}
    size = 0
    for name, tensor in tensors:
        if shard and size + tensor.nbytes > _SHARD_BYTES:
            yield shard
            shard, size = {}, 0
        shard[name] = tensor
        size += tensor.nbytes
    yield shard
