"""Export to ONNX. Most files here import ONNX, so they load only when an export starts."""

from collections.abc import Mapping, Sequence
from typing import Any

from torch import nn

from qadmm.errors import require
from qadmm.files import PathLike
from qadmm.formats.onnx.sessions import OnnxModel, open_onnx_folder
from qadmm.formats.onnx.settings import onnx_settings
from qadmm.weights import QuantizedWeight

__all__ = ["OnnxModel", "check_installed", "export_onnx", "export_onnx_folder", "onnx_settings", "open_onnx_folder"]


def export_onnx(
    model: nn.Module,
    weights: Mapping[str, QuantizedWeight],
    example: Any,
    path: PathLike,
    *,
    dynamic_axes: Mapping[int, str] | Sequence[Mapping[int, str]] | None = None,
    exact: bool = False,
    portable: bool = False,
    metadata: Mapping[str, Any] | None = None,
) -> None:
    """Write the model in eval mode as standard ONNX, with the codes in `weights` as 2, 4 or 8-bit initializers.

    onnxruntime runs the linear layers on its integer kernels, which round activations to int8. After
    `activations="int8"` it runs convolutions, additions and pooling on integer kernels too, with BatchNorm folded in.
    If activations are quantized, a warning names the layers that still compute in float, and says why.

    Args:
        model: The quantized model, which is left as it is.
        weights: What `ADMMQuantizer.finalize` or `calibrate` returned, for this model or for one that holds it.
        example: A tuple of the model's arguments, a mapping of keyword arguments, `qadmm.Inputs`, or one tensor.
        path: The file to write, atomically.
        dynamic_axes: The input axes whose size may vary, by default the batch. A list has one for each input tensor.
        exact: Have onnxruntime turn the weights into floats when it opens the file, and compute in float as the
            model does, with its rounding of activations.
        portable: Write the file for another engine, or for a GPU. Linear layers are then DequantizeLinear and MatMul
            with codes of at least 4 bits, in place of the forms that only onnxruntime's CPU kernels take.
        metadata: Stored in the file's `metadata_props`, such as class names. What is no string is written as JSON.

    Raises:
        QadmmError: If the model no longer matches `weights`, fails on the example or fixes a dynamic axis, if neither
            of torch's exporters can express it, or if the `onnx` extra is not installed.

    Example:
        >>> import tempfile, onnx, torch, qadmm
        >>> model, inputs = torch.nn.Linear(64, 4), torch.randn(8, 64)
        >>> weights = qadmm.calibrate(model, [inputs], "int4", progress=False)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     qadmm.export_onnx(model, weights, (inputs,), f"{folder}/model.onnx")
        ...     graph = onnx.load(f"{folder}/model.onnx").graph
        >>> [tensor.name for tensor in graph.initializer if tensor.data_type == onnx.TensorProto.INT4]
        ['weight:codes']
    """
    check_installed()
    from qadmm.formats.onnx import graphs, writing

    properties = writing.as_text(metadata)
    export = graphs.Export(model, weights, exact=exact, portable=portable)
    writing.write(export.graph(example, dynamic_axes), path, properties)
    export.warn()


def export_onnx_folder(
    model: nn.Module,
    weights: Mapping[str, QuantizedWeight],
    example: Mapping[str, Any],
    folder: PathLike,
    *,
    processor: Any = None,
    exact: bool = False,
    portable: bool = False,
) -> None:
    """Write a transformers model as a folder of ONNX files that optimum and sentence-transformers open.

    The folder holds `model.onnx`, the config, and the tokenizer, processor and modules of the model's checkpoint. An
    encoder-decoder has `encoder_model.onnx` and `decoder_model_merged.onnx` instead. Decoders take and return their
    key-value cache. The batch and the length are dynamic.

    Args:
        model: A quantized transformers model, SentenceTransformer or CrossEncoder, which is left as it is.
        weights: What `ADMMQuantizer.finalize` or `calibrate` returned. With `{}` the files are float.
        example: A batch as the tokenizer or processor gives it. Its keys name the inputs. Labels are left out.
        folder: Written atomically. An earlier ONNX export in it is replaced.
        processor: A tokenizer or processor to save, in place of the checkpoint's.
        exact: As for `export_onnx`.
        portable: As for `export_onnx`.

    Raises:
        QadmmError: For the reasons that `export_onnx` has, or if the folder holds a model in another format.

    Example:
        >>> import os, tempfile, torch, transformers, qadmm
        >>> from qadmm.formats.onnx import export_onnx_folder, onnx_settings
        >>> sizes = {"hidden_size": 16, "intermediate_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2}
        >>> model = transformers.BertForSequenceClassification(transformers.BertConfig(vocab_size=32, **sizes))
        >>> batch = {"input_ids": torch.randint(32, (8, 12))}
        >>> grid, activations = onnx_settings(model)
        >>> weights = qadmm.calibrate(model, [batch], grid, activations=activations, quick=True, progress=False)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     export_onnx_folder(model, weights, batch, folder)
        ...     sorted(os.listdir(folder))
        ['config.json', 'model.onnx']
    """
    check_installed()
    from qadmm.formats.onnx import folders

    folders.write_folder(model, weights, example, folder, processor, exact=exact, portable=portable)


def check_installed() -> None:
    for module in ("onnx", "onnxscript"):
        require(module, "onnx")
