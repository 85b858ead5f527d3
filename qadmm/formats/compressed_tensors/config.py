"""The `quantization_config` in config.json: each layer's format, and the layers that are float."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any

import torch

from qadmm.formats.compressed_tensors.forms import Form
from qadmm.formats.compressed_tensors.layers import Layers, stacks
from qadmm.formats.model_folder import Carrier


def quantization_config(carrier: Carrier, layers: Layers, forms: Mapping[str, Form]) -> dict[str, Any]:
    """The class Linear stands for the experts' format or the commonest. The other layers are named."""
    import compressed_tensors
    from compressed_tensors.quantization import QuantizationConfig

    model = carrier.model
    linear = {name: form for name, form in forms.items() if name.endswith(".weight")}
    counts = Counter([forms[name] for name in stacks(model) if name in forms] or linear.values())
    targets: dict[Form, list[str]] = {form: ["Linear"] for form, _ in counts.most_common(1)}
    output = getattr(model.get_output_embeddings(), "weight", None)
    for name, form in linear.items():
        # In vLLM the output layer is no Linear, so it is always named.
        if model.get_parameter(name) is output or "Linear" not in targets.get(form, ()):
            names = [*_spellings(model, name.removesuffix(".weight")), *(layers.rows(name) or ())]
            targets.setdefault(form, []).extend(dict.fromkeys(names))
    groups = {f"group_{i}": {"targets": names, **form.fields()} for i, (form, names) in enumerate(targets.items())}
    first, *others = {group["format"] for group in groups.values()}
    fields = {"config_groups": groups, "format": "mixed-precision" if others else first}
    fields |= {"quantization_status": "compressed", "ignore": list(dict.fromkeys(_ignored(carrier, forms)))}
    config = QuantizationConfig.model_validate(fields)
    return {"version": compressed_tensors.__version__, **config.model_dump(mode="json")}


def _ignored(carrier: Carrier, forms: Mapping[str, Form]) -> Iterator[str]:
    """The float layers, by their names in transformers and in the checkpoint. In vLLM a router is a Linear too."""
    model = carrier.model
    matrices = {
        name: torch.empty(parameter.shape, device="meta")
        for name, parameter in model.named_parameters(remove_duplicate=False)
        if name not in forms and parameter.dim() > 1
    }
    own = [spelling for name in matrices for spelling in _spellings(model, name)]
    unused = {key: stored.shape for key, stored in carrier.unused.items() if len(stored.shape) > 1}
    for name in [*own, *carrier.names.stored_form(matrices), *unused]:
        if name.endswith(".weight"):
            yield name.removesuffix(".weight")
    # vLLM asks for experts one by one, also where the checkpoint has them stacked.
    if any(name in matrices for name in stacks(model)):
        yield r"re:.*\.experts\..*"
    for key, shape in unused.items():
        if len(shape) == 3 and ".experts." in key:
            yield f"re:{re.escape(key.rpartition('.')[0])}\\..*"


def _spellings(model: Any, name: str) -> list[str]:
    """A name in each class that opens the folder. `AutoModelForCausalLM` may take only the text model."""
    import transformers

    causal: Any = transformers.MODEL_FOR_CAUSAL_LM_MAPPING.get(type(model.config), type(model))
    is_split = causal.config_class is not type(model).config_class
    return list(dict.fromkeys([name, name.replace("language_model.", "", 1) if is_split else name]))
