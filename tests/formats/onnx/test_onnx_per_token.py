"""Linear layers on MatMulInteger, and packed tables, against the model's own simulation."""

import pytest
import torch
from torch import nn

import qadmm
from qadmm.activations import install
from qadmm.weights.ranges import ActivationRange, as_activation_grid
from tests.deployment import Call, error, finalized
from tests.formats.onnx.files import Runtime, in_openvino, onnx, stored_bytes

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")


def awkward_tokens(width):
    """Ordinary tokens, and one each of zeros, of one sign, with an outlier, of tiny values, and with two ties."""
    x = torch.randn(3, 5, width)
    x[0, 0], x[0, 1], x[0, 2], x[0, 3, 7], x[0, 4] = 0, x[0, 1].abs() + 3, -x[0, 2].abs(), 1e4, 1e-9 * x[0, 4]
    x[1, 0] = 1.5 * x[1, 0].sign()
    return x


def rounding_inputs(model, grids):
    install(model, {name: ActivationRange(as_activation_grid(grid)) for name, grid in grids.items()})


def test_each_token_is_rounded_as_in_the_simulation(path):
    conv1d = pytest.importorskip("transformers.pytorch_utils").Conv1D
    cases = [("int7", 8), ("int4", 8), ("int4-zp", 4), ("int2", 2), ("binary", 8), ("int8", 7), ("int5", 8)]
    layers = nn.ModuleList([*(nn.Linear(33, 9, bias=index % 2 == 0) for index in range(6)), conv1d(9, 33)])
    layers.append(nn.Linear(9, 9))

    def forward(layers, x):
        twice = layers[7](layers[7](layers[0](x)))
        return *(layer(x) for layer in layers[1:7]), twice, layers[1](x[:, 1]), layers[2](x[0, 1])

    model = Call(layers, forward)
    weights = finalized(model, {f"inner.{index}.*": grid for index, (grid, _) in enumerate([*cases, cases[0]])})
    rounding_inputs(
        model, {f"inner.{index}": f"int{bits}-dynamic" for index, (_, bits) in enumerate([*cases, cases[0]])}
    )
    qadmm.export_onnx(model, weights, (torch.randn(2, 3, 33),), path, dynamic_axes={0: "batch", 1: "length"})
    runtime, x = Runtime(path), awkward_tokens(33)
    assert runtime.nodes["MatMulIntegerToFloat"] == 11
    assert not any(runtime.nodes[kind] for kind in ("MatMul", "MatMulNBits", "MatMulInteger", "Round"))
    for actual, expected in zip(runtime(x), model(x), strict=True):
        distances = (torch.from_numpy(actual) - expected).norm(dim=-1)
        assert (distances <= 1e-4 * expected.norm(dim=-1)).all()


@pytest.fixture(scope="module")
def extreme():
    """Two large layers whose codes are all at one end of their grids, and inputs that would saturate with them."""
    torch.manual_seed(0)
    model = Call(nn.ModuleList(nn.Linear(256, 512) for _ in range(2)), lambda layers, x: [one(x) for one in layers])
    for layer in model.inner:
        layer.weight.data = torch.tensor([1.0, -1.0]).repeat(256)[:, None] * (1 + torch.rand(512, 256) / 100)
    x = torch.ones(2, 3, 256) - torch.rand(2, 3, 256) / 10
    return model, finalized(model, {"inner.0.*": "int7", "inner.1.*": "int8"}), x


def test_large_layers_reach_the_integer_kernel_and_cannot_saturate(path, extreme):
    model, weights, x = extreme
    with pytest.warns(UserWarning, match=r"inputs of inner\.1\.weight are rounded to 7 bits"):
        qadmm.export_onnx(model, weights, (x,), path)
    runtime = Runtime(path)
    assert runtime.nodes["MatMulIntegerToFloat"] == 2
    assert max(map(error, runtime(x), model(x))) < 1e-3
    # A processor with VNNI would give these results whatever the codes are, so their sums are checked too.
    file = onnx.load(path)
    matmuls = [node for node in file.graph.node if node.op_type == "MatMulInteger"]
    names = [name for node in matmuls for name in node.input]
    file.graph.output.extend(map(onnx.helper.make_empty_tensor_value_info, dict.fromkeys(names)))
    onnx.save(file, path)
    operands = dict(zip(dict.fromkeys(names), Runtime(path, check=False)(x)[2:], strict=True))
    pairs = [
        2 * int(operands[codes].max()) * abs(operands[matrix].astype(int)).max()
        for codes, matrix in (n.input for n in matmuls)
    ]
    assert 32000 < max(pairs) < 2**15


def test_a_portable_file_opens_in_openvino_and_names_negative_scales(path, extreme, monkeypatch):
    large, weights, x = extreme
    model = Call(nn.ModuleList([*large.inner, nn.Linear(256, 8), nn.Linear(256, 8)]), large.function)
    model.inner[2].weight.data[0] = 0
    weights = weights | finalized(model, {"inner.2.*": "ternary", "inner.3.*": ("int4", 64)})
    weights["inner.3.weight"].scales.neg_()
    model.inner[3].weight.data.neg_()
    with pytest.warns(UserWarning, match=r"^inner\.3\.weight has negative scales"):
        qadmm.export_onnx(model, weights, (x,), path, portable=True)
    file = onnx.load(path)
    scales = {one.name: onnx.numpy_helper.to_array(one) for one in file.graph.initializer}["inner.2.weight:scales"]
    assert (scales > 0).all() and file.opset_import[0].version == 21
    assert Runtime(path).nodes["MatMulNBits"] == 4
    assert max(map(error, in_openvino(path, x, monkeypatch), model(x))) < 0.02


def test_large_tables_keep_the_width_of_their_codes(path, monkeypatch):
    monkeypatch.setattr("qadmm.formats.onnx.initializers._LARGE_TABLE", 1000)
    bits = {"ternary": 2, "int3": 3, "int5-zp": 5, "int6": 6, "int7": 7}
    tables = nn.ModuleDict({grid: nn.Embedding(50, 27 if grid == "int3" else 24) for grid in bits})
    model = Call(tables, lambda tables, rows: [table(rows) for table in tables.values()])
    weights = finalized(model, {f"inner.{grid}.*": grid for grid in bits}, 8)
    qadmm.export_onnx(model, weights, (torch.randint(50, (2, 3)),), path, dynamic_axes={0: "batch", 1: "length"})
    rows = torch.randperm(50).view(5, 10)
    assert max(map(error, Runtime(path)(rows), model(rows))) < 1e-6
    assert max(map(error, in_openvino(path, rows, monkeypatch), model(rows))) < 1e-6
    for grid, width in bits.items():
        assert stored_bytes(path, f"inner.{grid}.weight:codes") == 50 * (11 if grid == "int3" else 3 * width)
