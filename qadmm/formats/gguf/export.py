"""Writes a transformers language model and its tokenizer as one GGUF file."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from torch import nn

from qadmm.activations import ranges_of
from qadmm.errors import QadmmError, listed, warn_user
from qadmm.files import PathLike
from qadmm.formats.gguf.adoption import adopt, check_header
from qadmm.formats.gguf.architectures import Architecture, needs_template
from qadmm.formats.gguf.conversion import converted_slots
from qadmm.formats.gguf.description import describe, is_file_name
from qadmm.formats.gguf.file import Contents, read_header, write
from qadmm.formats.gguf.filling import Filling
from qadmm.formats.gguf.matching import is_matrix
from qadmm.formats.gguf.parameters import Parameters
from qadmm.formats.gguf.template import Template, TemplateTensor
from qadmm.weights import ModelWeights, QuantizedWeight


def export_gguf(
    model: nn.Module,
    weights: Mapping[str, QuantizedWeight],
    tokenizer: Any,
    path: PathLike,
    *,
    template: PathLike | Template | None = None,
) -> None:
    """Write a language model as a GGUF file for llama.cpp, with exactly the codes and scales in `weights`.

    Args:
        model: A transformers model. Llama, Mistral, Mixtral, Qwen2, Qwen3, Qwen3.5, Gemma 3, Gemma 4, Phi-3 and GPT-2
            need no template. accelerate may have offloaded it.
        weights: What `calibrate`, `distill` or `finalize` returned, on block grids such as "q4_0". Other matrices keep
            their float type. A model from `load(packed=True)` brings its own codes, so `{}` will do.
        tokenizer: A transformers tokenizer, a folder that holds one, or the GGUF file that the model was loaded from,
            which is then its template. With a template it is not used.
        path: Replaced only once the whole file is written.
        template: An unquantized GGUF file of the same model, whose metadata and other tensors are kept. Or what
            `qadmm.formats.gguf.template_for` returned before the model was quantized.

    Raises:
        QadmmError: If llama.cpp cannot run the model or the tokenizer, if the template is another model's, if a grid
            is no block type, if activations are quantized, or if the model no longer matches `weights`.

    Example:
        >>> import pathlib, tempfile, qadmm, torch, transformers
        >>> tokenizer = transformers.GPT2Tokenizer({"<|endoftext|>": 0, "a": 1, "b": 2, "ab": 3}, [("a", "b")])
        >>> sizes = {"hidden_size": 32, "intermediate_size": 32, "num_hidden_layers": 1, "num_attention_heads": 1}
        >>> model = transformers.LlamaForCausalLM(transformers.LlamaConfig(vocab_size=4, **sizes))
        >>> weights = qadmm.calibrate(model, [torch.randint(4, (2, 16))], "q4_0", progress=False)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     qadmm.export_gguf(model, weights, tokenizer, f"{folder}/model.gguf")
        ...     pathlib.Path(folder, "model.gguf").read_bytes()[:4]
        b'GGUF'
    """
    write(contents(model, weights, tokenizer, template), path)


def template_for(
    model: nn.Module, tokenizer: Any, path: PathLike | None = None, *, dtype: torch.dtype | None = None
) -> Template:
    """Find the place of each parameter in the GGUF file, before the model is quantized.

    Args:
        model: The float model. Without `path` its values are not read, so it may be on the meta device.
        tokenizer: As for `export_gguf`.
        path: An unquantized GGUF file of the model, or the file that the model was loaded from.
        dtype: Of the matrices that stay float, where there is no `path`. By default they keep their own.

    Returns:
        What `export_gguf` takes as `template`. It also tells which grids each weight can take, and the file's size.

    Raises:
        QadmmError: As `export_gguf` would, and if any value of the file differs from the model's.
    """
    parameters = Parameters(model)
    path = path or _own_file(parameters, tokenizer)
    template = adopt(read_header(path), parameters).template if path else _converted(parameters, tokenizer, dtype)
    _name_what_is_left_out(template)
    return template


def check_model(model: Any, tokenizer: Any, template: PathLike | None = None) -> None:
    """Raise the QadmmError that `export_gguf` would for this model, or its config, this tokenizer and template.

    A config, or a model on the meta device, is compared only with the template's header.
    """
    is_model = isinstance(model, nn.Module)
    config = Parameters(model).model.config if is_model else model
    template = template or (tokenizer if is_file_name(tokenizer) and needs_template(config) else None)
    if is_model and (template is None or _has_values(model)):
        template_for(model, tokenizer, template)
    elif template is not None:
        check_header(read_header(template), config)
    else:
        describe(Architecture.of(config), tokenizer, None)


def contents(
    model: nn.Module,
    weights: Mapping[str, QuantizedWeight],
    tokenizer: Any,
    template: PathLike | Template | None = None,
) -> Contents:
    """All that the file will hold. No tensor's bytes are made yet."""
    parameters = Parameters(model)
    if ranges := ranges_of(model, weights):
        raise QadmmError(
            f"GGUF cannot hold the activation ranges of {listed(ranges, 2)}. Quantize without `activations`: llama.cpp "
            "rounds them to 8 bits by itself. To keep the ranges, use compressed-tensors or qadmm's own format."
        )
    filling = Filling(model, weights)
    if not isinstance(template, Template):
        path = template or _own_file(parameters, tokenizer)
        template = _adopted_late(path, parameters, weights, filling) if path else _converted(parameters, tokenizer)
        _name_what_is_left_out(template)
    if filling.output and filling.output != parameters.output:  # offloading hid the tie, so it was quantized on its own
        template = template.untied(filling.output)
    return filling.contents(template)


def _converted(parameters: Parameters, tokenizer: Any, dtype: torch.dtype | None = None) -> Template:
    architecture = Architecture.of(parameters.model.config)
    slots = converted_slots(parameters, architecture, dtype)
    metadata, extra = describe(architecture, tokenizer, getattr(parameters.model, "generation_config", None))
    return Template(
        architecture.name, metadata, [*map(TemplateTensor.keeping, extra), *slots], parameters.shapes, parameters.others
    )


def _adopted_late(path: PathLike, parameters: Parameters, weights: Mapping[str, Any], filling: Filling) -> Template:
    """The model no longer has the template's values, so they are matched by nearness."""
    template, changed = adopt(
        read_header(path), parameters, lambda name: bool(filling.grids) or not is_matrix(parameters[name])
    )
    unexpected = [name for name in changed if name not in filling.grids and not name.endswith("bias")]
    if unexpected and isinstance(weights, ModelWeights) and not weights.trained:
        warn_user(
            f"The template {path} has other values for {listed(unexpected, 3)}, which calibration does not change. "
            "The file gets the model's. If the template is a related model's, its metadata may be wrong."
        )
    if filling.grids and (kept := _of_the_template_alone(template)):
        warn_user(
            f"The file gets {listed(kept, 3)} from the template {path}, which quantized weights cannot tell from a "
            "related model's. To be sure, pass what gguf.template_for returns for the float model."
        )
    return template


def _of_the_template_alone(template: Template) -> list[str]:
    """The learned tensors that the model does not hold, and a vocabulary that is shorter than the model's."""
    kept = [slot.name for slot in template.slots if not slot.placements and not slot.name.startswith("rope_")]
    tables = (slot for slot in template.slots if slot.name == "token_embd.weight" and slot.placements)
    cut = (slot.shape[0] for slot in tables if slot.shape[0] < template.shapes[slot.sources[0]][0])
    return [f"a vocabulary of only {count} tokens" for count in cut] + kept


def _own_file(parameters: Parameters, tokenizer: Any) -> PathLike | None:
    """The GGUF file that is given as the tokenizer, if the model came from it or has no conversion of ours."""
    if not is_file_name(tokenizer) or not Path(tokenizer).is_file():
        return None
    config, path = parameters.model.config, Path(tokenizer)
    in_hub_cache = f"models--{config.name_or_path.replace('/', '--')}" in path.parts
    is_beside = in_hub_cache or (config.name_or_path and Path(config.name_or_path).resolve() == path.parent.resolve())
    is_source = is_beside and not (path.parent / "config.json").exists() and _has_values(parameters.model)
    return path if is_source or needs_template(config) else None


def _has_values(model: nn.Module) -> bool:
    return any(hasattr(one, "_hf_hook") for one in model.modules()) or not any(
        one.is_meta for one in model.parameters()
    )


def _name_what_is_left_out(template: Template) -> None:
    parts = dict.fromkeys(
        ".".join(name.split(".")[: 2 if name.startswith("model.") else 1]) for name in template.left_out
    )
    if parts:
        warn_user(
            f"A GGUF file holds only the text model, so it cannot carry {listed(parts)}. "
            "llama.cpp reads a vision or audio tower from a second file, which its converter writes with --mmproj."
        )
