"""The forms of attention and of residual connections that onnxruntime runs fastest on a CPU, in standard operators."""

import math
from typing import Any

import numpy as np
from onnxscript import ir, opset21
from onnxscript.function_libs.torch_lib.ops.nn import aten_scaled_dot_product_attention

from qadmm.formats.onnx.editing import nodes

op: Any = opset21


def attention(
    query: Any,
    key: Any,
    value: Any,
    attn_mask: Any = None,
    dropout_p: float = 0.0,
    is_causal: bool = False,
    scale: float | None = None,
    enable_gqa: bool = False,
) -> Any:
    """Translates `scaled_dot_product_attention`.

    torch's own translation copies the keys once more, and searches every probability for NaN, which a finite mask
    cannot cause. At 200 tokens that is a tenth of a quantized encoder's time.
    """
    rank, width = len(key.shape), key.shape[-1]
    if dropout_p or is_causal or enable_gqa or query.dtype != ir.DataType.FLOAT or not isinstance(width, int):
        return aten_scaled_dot_product_attention(query, key, value, attn_mask, dropout_p, is_causal, scale, enable_gqa)
    scores = op.MatMul(query, op.Transpose(key, perm=[*range(rank - 2), rank - 1, rank - 2]))
    scores = op.Mul(scores, op.Constant(value_float=1 / math.sqrt(width) if scale is None else float(scale)))
    if attn_mask is not None and attn_mask.dtype == ir.DataType.BOOL:
        lowest = float(np.finfo(np.float32).min)
        attn_mask = op.Where(attn_mask, op.Constant(value_float=0.0), op.Constant(value_float=lowest))
    return op.MatMul(op.Softmax(scores if attn_mask is None else op.Add(scores, attn_mask), axis=-1), value)


def keep_residuals_apart(graph: ir.Graph) -> None:
    """Write each addition before a LayerNorm as Sum, which onnxruntime does not fuse with it.

    Its SkipLayerNormalization takes three times as long on a CPU as the two operators do.
    """
    for norm in nodes(graph, "LayerNormalization"):
        if (source := norm.inputs[0] and norm.inputs[0].producer()) and source.op_type == "Add":
            source.op_type = "Sum"
