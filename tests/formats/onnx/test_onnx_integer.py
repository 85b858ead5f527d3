"""Files with quantized activations, in onnxruntime and OpenVINO, against the model's own simulation."""

import warnings
from collections import defaultdict
from functools import partial

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn import functional
from torchvision.ops import FrozenBatchNorm2d

import qadmm
from qadmm.activations import simulating
from qadmm.grids import Scales, as_grid
from qadmm.recipes.networks import CifarResNet
from qadmm.weights import Layout, QuantizedWeight
from tests.deployment import Call, error
from tests.formats.onnx.files import Runtime, code_bits, in_openvino, onnx, over_packed_sequences

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning", "ignore:.*_flat_weights")

MOVES = {"Transpose", "Reshape", "Flatten", "Slice", "Split", "Pad", "MaxPool", "NhwcMaxPool", "Resize", "Clip"}
SHAPES = {"Shape", "Concat", "Gather", "Unsqueeze", "Squeeze"}


def calibrated(model, x, grid="int8", activations="int8", **options):
    with torch.no_grad():
        for module in model.modules():
            if isinstance(module, nn.modules.batchnorm._BatchNorm):
                module.momentum = 1.0
                module.weight.normal_()
                module.bias.normal_(0, 0.3)
        model.train()(*x) if isinstance(x, tuple) else model.train()(x)
    batch = qadmm.Inputs(*x) if isinstance(x, tuple) else x
    return qadmm.calibrate(model.eval(), [batch], grid, activations=activations, progress=False, **options)


def export(model, weights, x, path, **options):
    """Return what the user is told about layers that stay in float."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        qadmm.export_onnx(model, weights, x, path, **options)
    return "".join(str(one.message) for one in caught if "integer kernels" in str(one.message))


def assert_integer_throughout(runtime):
    """One rounding of the input, and from there on nothing that computes in float."""
    assert runtime.nodes["QuantizeLinear"] == 1
    others = {kind for kind in runtime.nodes if not kind.startswith("QLinear")}
    assert others <= {"QuantizeLinear", "QGemm", *MOVES, *SHAPES}


def worst_pair(runtime):
    """The greatest sum of two products that a kernel without VNNI could form in 16 bits."""
    tensors = {tensor.name: onnx.numpy_helper.to_array(tensor) for tensor in runtime.graph.initializer}
    worst = 0
    for node in (node for node in runtime.graph.node if node.op_type in ("QLinearConv", "QGemm")):
        weight, groups = tensors[node.input[3]], {item.name: item.i for item in node.attribute}.get("group", 1)
        is_depthwise = groups == len(weight) > 1 and weight.shape[1] == 1
        if weight.dtype == np.int8 and not is_depthwise:
            worst = max(worst, 2 * 255 * int(np.abs(weight.astype(int)).max()))
    return worst


@torch.no_grad()
def assert_agreement(model, weights, x, path):
    """Each tensor in the engine against the simulation, which goes on from the engine's values.

    Left to themselves they drift apart, because one value that is rounded the other way changes many after it.
    """
    file, probed = onnx.load(path), path.with_name("probed.onnx")
    numbers = {tensor.name: onnx.numpy_helper.to_array(tensor) for tensor in file.graph.initializer}
    nodes = [node for node in file.graph.node if node.op_type == "QuantizeLinear"]
    file.graph.output.extend(
        onnx.helper.make_tensor_value_info(n.output[0], onnx.TensorProto.UINT8, None) for n in nodes
    )
    onnx.save(file, probed)
    runtime = Runtime(probed, check=False)
    output, *tensors = map(torch.from_numpy, runtime(x))
    waiting = defaultdict(list)
    for node, codes in zip(nodes, tensors, strict=True):
        waiting[float(numbers[node.input[1]]), codes.numel()].append(codes)

    def rounder(limits, values):
        levels = (values / limits.scale).round().clamp(*limits.bounds)
        if found := waiting[limits.scale, values.numel()]:
            steps = found.pop(0).view_as(values) - limits.zero_point - levels
            assert steps.abs().max() <= 1 and steps.abs().mean() < 0.02
            levels += steps
        return levels * limits.scale

    ranges = weights.activations
    with simulating(model, ranges, {name: partial(rounder, limits) for name, limits in ranges.items()}):
        assert error(output, model(x)) < 2e-3
    assert sum(map(len, waiting.values())) <= 1  # the input may be padded before the simulation rounds it
    assert runtime.nodes["QLinearConv"] and not runtime.nodes["Conv"]


class Mobile(nn.Module):
    """Padding by hand, depthwise and grouped layers, frozen BatchNorm, a gate, branches, upsampling and pooling."""

    def __init__(self):
        super().__init__()

        def unit(*arguments, **options):
            return nn.Sequential(nn.Conv2d(*arguments, **options), nn.BatchNorm2d(arguments[1]))

        self.stem = nn.Sequential(nn.ZeroPad2d((0, 1, 0, 1)), *unit(3, 16, 3, 2, bias=False), nn.ReLU6())
        self.depthwise, self.project = unit(16, 16, 3, padding=1, groups=16), unit(16, 16, 1)
        self.gate, self.left, self.right = nn.Conv2d(16, 16, 1), unit(8, 16, 3, groups=8), unit(16, 8, 1)
        self.right[1] = frozen = FrozenBatchNorm2d(8)
        frozen.weight.normal_(), frozen.bias.normal_(), frozen.running_var.uniform_(0.1, 1)
        self.head = nn.Sequential(nn.Linear(24, 32), nn.BatchNorm1d(32), nn.ReLU(), nn.Dropout(), nn.Linear(32, 10))

    def forward(self, x):
        x = self.stem(x)
        y = self.depthwise(x).relu()
        y = y * self.gate(functional.adaptive_avg_pool2d(y, 1)).sigmoid()
        x = functional.max_pool2d(x + self.project(y), 3, 2, 1)
        left = self.left(functional.pad(x.chunk(2, 1)[0], (1, 1, 1, 1))).relu()
        right = functional.interpolate(self.right(functional.avg_pool2d(x, 2)), scale_factor=2)
        x = torch.cat([left, right], 1).mean((2, 3), keepdim=True)
        return self.head(x.view(x.size(0), -1))


@pytest.fixture(scope="module")
def mobile(tmp_path_factory):
    torch.manual_seed(0)
    model, x, path = Mobile(), torch.randn(64, 3, 16, 16), tmp_path_factory.mktemp("mobile") / "model.onnx"
    weights = calibrated(model, x, {"stem.*": "int4", "project.*": "int3-zp", "*": "int8"})
    assert not export(model, weights, qadmm.Inputs(x=x[:1]), path)
    return model, weights, x, path


def test_every_operator_of_a_mobile_network_is_an_integer_one(mobile):
    model, weights, x, path = mobile
    runtime = Runtime(path)
    assert_integer_throughout(runtime)
    assert (runtime.nodes["QLinearConv"], runtime.nodes["QGemm"], runtime.nodes["Pad"]) == (6, 2, 0)
    assert_agreement(model, weights, x, path)
    assert (code_bits(path)["stem.1.weight"], code_bits(path)["gate.weight"]) == (4, 8)
    assert 0 < worst_pair(runtime) < 2**15


def test_openvino_opens_the_file_and_agrees(mobile, monkeypatch):
    model, _, x, path = mobile
    assert error(in_openvino(path, x, monkeypatch)[0], model(x)) < 0.08


def test_a_loaded_ternary_resnet_keeps_its_shortcuts_in_integers(path, tmp_path, monkeypatch):
    model, x = CifarResNet(8), torch.randn(8, 3, 16, 16)
    weights = calibrated(model, x, "ternary")
    qadmm.save(model, weights, tmp_path / "model.safetensors")
    loaded = qadmm.load(CifarResNet(8), tmp_path / "model.safetensors").eval()
    assert not export(loaded, dict(weights), x, path, dynamic_axes={})
    runtime = Runtime(path)
    assert_integer_throughout(runtime)
    assert (runtime.nodes["QLinearConv"], runtime.nodes["QLinearAdd"]) == (7, 3)
    assert_agreement(model, weights, x, path)
    assert error(in_openvino(path, x, monkeypatch)[0], model(x)) < 0.08
    assert path.stat().st_size * 7 < sum(parameter.nbytes for parameter in model.parameters())


def test_each_layer_is_within_a_step_of_the_simulation_whatever_its_batch_norm(path):
    """Every layer has gains that are negative, zero and tiny. The weights are put in after calibration."""
    grids = ["binary", "int2", "int4-zp", "int8", "int8", "int8", qadmm.Lattice(0.02, -0.3, 0.3)]
    groups = [1, 1, 2, 1, 8, 4, 1]
    layers = nn.ModuleList(nn.Sequential(nn.Conv1d(8, 8, 3, groups=count), nn.BatchNorm1d(8)) for count in groups)
    model, x = Call(layers, lambda layers, x: [layer(x) for layer in layers]), torch.randn(16, 8, 20)
    weights = calibrated(model, x)
    for index, (grid, (conv, norm)) in enumerate(zip(map(as_grid, grids), layers, strict=True)):
        layout = Layout(tuple(conv.weight.shape), 0, None if grid.scaled else "tensor")
        scales = Scales(conv.weight.detach().flatten(1).abs().amax(1, True) / 200) if grid.name == "int8" else None
        weights[f"inner.{index}.0.weight"] = weight = QuantizedWeight.nearest(conv.weight, grid, layout, scales)
        conv.weight.data.copy_(weight.dequantize())
        norm.weight.data[:6] = torch.tensor([-1, 0, 1e-6, -1e-9, 1e-20, 1e-40])
    assert not export(model, weights, x, path, dynamic_axes={})
    runtime = Runtime(path)
    assert runtime.nodes["QLinearConv"] == len(grids) and worst_pair(runtime) < 2**15
    for index, (actual, expected) in enumerate(zip(runtime(x), model(x), strict=True)):
        (limits,) = (one for name, one in weights.activations.items() if name.startswith(f"inner.{index}.0:output"))
        steps = (torch.from_numpy(actual) - expected).abs() / limits.scale
        assert steps.max() < 1.01 and steps.mean() < 0.005


def test_operators_between_layers_keep_their_meaning(path):
    operators = [
        nn.AvgPool2d(3, 2, ceil_mode=True),
        nn.AvgPool2d(3, 2, 1, ceil_mode=True),
        nn.ReflectionPad2d(1),
        nn.ConstantPad2d(1, 1.0),
        nn.ZeroPad2d((-1, 1, 0, 1)),
        nn.Hardtanh(-0.3, 0.4),
        nn.SiLU(),
    ]
    layers = nn.ModuleList([nn.Conv2d(3, 4, 1), *(nn.Sequential(one, nn.Conv2d(4, 4, 1)) for one in operators)])
    model = Call(layers, lambda layers, x: [layer(y) for y in [layers[0](x).contiguous()] for layer in layers[1:]])
    x = torch.randn(16, 3, 8, 8)
    assert not export(model, calibrated(model, x), x, path, dynamic_axes={})
    runtime = Runtime(path)
    assert (runtime.nodes["QLinearConv"], runtime.nodes["QLinearAveragePool"]) == (len(layers), 1)
    assert max(map(error, runtime(x), model(x))) < 0.01


def test_layers_that_stay_float_are_named_and_right(path):
    layers = nn.ModuleDict({name: nn.Conv2d(8, 8, 3) for name in ("plain", "groups", "codebook", "wide", "skipped")})
    layers["transposed"] = nn.ConvTranspose2d(8, 8, 2)
    model, x = Call(layers, lambda layers, x: [layer(x) for layer in layers.values()]), torch.randn(8, 8, 6, 6)
    layers["wide"].weight.data.abs_()
    grids = {"*.codebook.*": qadmm.Codebook([-1.0, -0.3, 0.0, 0.6]), "*.wide.*": "int8-zp", "*": "int4"}
    weights = calibrated(model, x, grids, {"*.skipped.*": None, "*": "int8"})
    grouped = QuantizedWeight.nearest(layers["groups"].weight, as_grid("int4"), Layout((8, 8, 3, 3), 0, 16))
    weights["inner.groups.weight"] = grouped
    layers["groups"].weight.data.copy_(grouped.dequantize())
    told = export(model, weights, x, path, dynamic_axes={})
    reasons = {
        "groups": "groups",
        "codebook": "codebook",
        "wide": "8 bits",
        "skipped": "inputs",
        "transposed": "transp",
    }
    lines = dict(line.strip().split(": ") for line in told.splitlines()[1:])
    assert len(lines) == 5 and all(word in lines[f"inner.{name}.weight"] for name, word in reasons.items())
    runtime = Runtime(path)
    assert runtime.nodes["QLinearConv"] == 1
    for name, actual, expected in zip(layers, runtime(x), model(x), strict=True):
        # Had onnxruntime rounded the float weights, many outputs would move by a step.
        assert ((torch.from_numpy(actual) - expected).abs() > 1e-4).float().mean() < 0.01, name


@pytest.mark.parametrize(
    ("grids", "exact", "kernels"),
    [
        (["binary", "ternary", "int4", "int8", "int3-dynamic", "int8-dynamic-symmetric"], False, (4, 1)),
        (["int2", "int8"], True, (0, 0)),
    ],
)
def test_every_kind_of_activation_grid(path, grids, exact, kernels):
    layers = nn.ModuleList(nn.ModuleList([nn.Conv1d(4, 3, 2), nn.Linear(32, 4)]) for _ in grids)
    model = Call(layers, lambda layers, x: [out for conv, linear in layers for out in (conv(x.relu()), linear(x + 0))])
    x = torch.randn(32, 4, 32)
    weights = calibrated(model, x, "int4", {f"inner.{index}.*": grid for index, grid in enumerate(grids)})
    x[0] = 0
    told = export(model, weights, x, path, exact=exact, dynamic_axes={})
    runtime = Runtime(path, round_activations=False)
    assert max(map(error, runtime(x), model(x))) < 2e-3
    assert bool(told) != exact and (runtime.nodes["QGemm"], runtime.nodes["QLinearConv"]) == kernels


def test_the_older_exporter_writes_integer_layers_too(path):
    def forward(layers, x, lengths):
        return over_packed_sequences(layers, layers[2](x.transpose(1, 2)).float().transpose(1, 2), lengths)

    front = nn.Sequential(nn.Conv1d(6, 8, 3, padding=1), nn.BatchNorm1d(8), nn.ReLU(), nn.Conv1d(8, 12, 1))
    model = Call(nn.ModuleList([nn.LSTM(12, 32, batch_first=True), nn.Linear(32, 8), front]), forward)
    inputs = torch.randn(16, 5, 6), torch.tensor([5] * 8 + [3] * 8)
    weights = calibrated(model, inputs, "int4", {"inner.0.*": None, "*": "int8"})
    assert not export(model, weights, inputs, path)
    assert not torch._C._len_torch_function_stack()  # the exporter that failed has left no mode open
    runtime = Runtime(path)
    assert (runtime.nodes["QLinearConv"], runtime.nodes["QGemm"], runtime.nodes["BatchNormalization"]) == (2, 1, 0)
    assert error(runtime(*inputs)[0], model(*inputs)) < 0.02
