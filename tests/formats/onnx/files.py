"""What the tests of ONNX files share."""

import sys
from collections import Counter

import pytest
from torch import nn

onnx = pytest.importorskip("onnx")
onnxruntime = pytest.importorskip("onnxruntime")

BITS = {"INT2": 2, "UINT2": 2, "INT4": 4, "UINT4": 4, "INT8": 8, "UINT8": 8}


class Runtime:
    """A file in onnxruntime. `nodes` counts what is left after its optimizations."""

    def __init__(self, path, round_activations=True, check=True):
        if check:
            onnx.checker.check_model(path, full_check=True)
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads, options.log_severity_level = 1, 3
        options.optimized_model_filepath = str(path.with_name("optimized"))
        if not round_activations:
            options.add_session_config_entry("session.qdq_matmulnbits_accuracy_level", "1")
        self.session = onnxruntime.InferenceSession(path, options)
        self.graph = onnx.load(options.optimized_model_filepath, load_external_data=False).graph
        self.nodes = Counter(node.op_type for node in self.graph.node)

    def __call__(self, *inputs):
        names = [item.name for item in self.session.get_inputs()]
        return self.session.run(None, {name: x.numpy() for name, x in zip(names, inputs, strict=True)})


def code_bits(path):
    """The width of each initializer of codes."""
    tensors = [tensor for tensor in onnx.load(path).graph.initializer if tensor.name.endswith(":codes")]
    return {item.name.removesuffix(":codes"): BITS[onnx.TensorProto.DataType.Name(item.data_type)] for item in tensors}


def stored_bytes(path, name):
    """Of the initializers whose names start so."""
    return sum(len(tensor.raw_data) for tensor in onnx.load(path).graph.initializer if tensor.name.startswith(name))


def in_openvino(path, x, monkeypatch):
    monkeypatch.setitem(sys.modules, "openvino_telemetry", None)  # it would report the import over the network
    monkeypatch.delenv("ONEDNN_MAX_CPU_ISA", raising=False)  # OpenVINO would pick kernels that this forbids
    settings = {"INFERENCE_PRECISION_HINT": "f32", "INFERENCE_NUM_THREADS": 1}
    return pytest.importorskip("openvino").Core().compile_model(path, "CPU", settings)(x.numpy()).to_tuple()


def over_packed_sequences(layers, x, lengths):
    _, (hidden, _) = layers[0](nn.utils.rnn.pack_padded_sequence(x, lengths, batch_first=True))
    return layers[1](hidden[-1])
