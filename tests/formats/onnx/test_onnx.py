"""Exported files, run in onnxruntime, against the finalized models."""

import itertools
import random
import sys

import pytest
import torch
import torchvision
from torch import nn

import qadmm
from qadmm import Codebook, Lattice, QadmmError
from qadmm.formats.onnx import export_onnx
from qadmm.grids import BLOCK_NAMES, GRID_NAMES, as_grid
from qadmm.recipes.networks import CifarResNet, mlp
from qadmm.weights import Layout, QuantizedWeight
from tests.deployment import Call, error, finalized, gpt2
from tests.formats.onnx.files import Runtime, code_bits, onnx, over_packed_sequences

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning", "ignore:.*_flat_weights")

CODEBOOKS = [Codebook([-1.0, -0.3, 0.0, 0.6]), Codebook(torch.linspace(-1, 1, 200) ** 3)]
NAMES = [name for name in GRID_NAMES if as_grid(name).group_size is None]
GRIDS = [*NAMES, *CODEBOOKS, Lattice(0.1, -1, 1), Lattice(0.01), Lattice(0.01, 0.1, 0.2)]


def check_export(model, weights, example, other, path, **options):
    """Export, and compare on the `other` inputs without and with rounded activations. Return the runtime's nodes."""
    export_onnx(model, weights, example, path, **options)
    assert {name.partition("[")[0] for name in code_bits(path)} == set(weights)
    assert {node.domain for node in onnx.load(path).graph.node} == {""}
    expected, fast = model(*other), Runtime(path)
    assert error(Runtime(path, round_activations=False)(*other)[0], expected) < 1e-4
    assert error(fast(*other)[0], expected) < 0.03
    assert not fast.nodes["DequantizeLinear"]
    return fast.nodes


@pytest.mark.parametrize(("grid", "bits", "ratio"), [("binary", 2, 11), ("int4", 4, 6.5)])
def test_mlp_is_small_and_runs_on_low_bit_kernels(path, grid, bits, ratio):
    model = mlp([256, 256])
    weights = finalized(model, grid)
    nodes = check_export(model, weights, (torch.rand(1, 1, 28, 28),), (torch.rand(5, 1, 28, 28),), path)
    assert nodes["MatMulNBits"] == 3
    assert Runtime(path).session.get_inputs()[0].shape == ["batch", 1, 28, 28]
    assert set(code_bits(path).values()) == {bits}
    assert path.stat().st_size * ratio < sum(parameter.nbytes for parameter in model.parameters())
    assert b"networks.py" not in path.read_bytes()


def test_every_grid_on_awkward_shapes(path):
    """One model with a layer for each grid and kind of group. Half of the layers also serve as embeddings."""
    chance, layers, weights = random.Random(0), nn.ModuleList(), {}
    for grid, group_size in itertools.product(GRIDS, [None, chance.choice(["tensor", 7]), 32]):
        layer = nn.Linear(
            chance.choice([1, 5, 33, 100, 300]), chance.choice([2, 3, 10, 16]), bias=chance.random() < 0.5
        )
        layer.weight.data[0] = 0
        size = chance.choice([16, 32, 96, 256]) if group_size == 32 else chance.choice([group_size, "tensor"])
        weights[f"inner.{len(layers)}.weight"] = finalized(layer, grid, size)["weight"]
        layers.append(layer)

    def forward(layers, x, rows):
        products = [layer(x[..., : layer.in_features]) for layer in layers]
        return *products, *(nn.functional.embedding(rows, layer.weight) for layer in layers[::2])

    model, inputs = Call(layers, forward), (torch.randn(4, 3, 300), torch.tensor([1, 0, 1, 1]))
    export_onnx(model, weights, inputs, path, dynamic_axes={})
    assert set(code_bits(path)) == set(weights)
    assert Runtime(path).nodes["MatMulNBits"] > len(layers) / 2
    for runtime, tolerance in ((Runtime(path, round_activations=False), 1e-5), (Runtime(path), 0.05)):
        for actual, expected in zip(runtime(*inputs), model(*inputs), strict=True):
            assert (torch.from_numpy(actual) - expected).norm() <= tolerance * expected.norm() + 1e-6


def test_block_grids_as_products_slices_and_lookups(path):
    layers = nn.ModuleDict({grid: nn.Linear(256, 6) for grid in BLOCK_NAMES})
    weights = {}
    for grid, layer in layers.items():
        weights[f"inner.{grid}.weight"] = QuantizedWeight.nearest(layer.weight, as_grid(grid), Layout((6, 256)))
        layer.weight.data.copy_(weights[f"inner.{grid}.weight"].dequantize())

    def forward(layers, x, rows):
        products = [x @ layer.weight[1:4].T if grid == "q5_1" else layer(x) for grid, layer in layers.items()]
        return *products, *(nn.functional.embedding(rows, layers[grid].weight) for grid in ("q4_k", "q2_k", "iq4_nl"))

    model, inputs = Call(layers, forward), (torch.randn(4, 256), torch.tensor([1, 0, 5, 1]))
    export_onnx(model, weights, inputs, path)
    assert Runtime(path).nodes["MatMulNBits"] >= 13
    for runtime, tolerance in ((Runtime(path, round_activations=False), 1e-5), (Runtime(path), 0.03)):
        assert max(map(error, runtime(*inputs), model(*inputs))) < tolerance


@pytest.mark.parametrize("axis", [1, 2])
def test_stacked_experts(path, axis):
    model = Call(nn.ParameterList([torch.randn(3, 10, 12)]), lambda stack, x: x.unsqueeze(1) @ stack[0])
    weight = QuantizedWeight.nearest(model.inner[0], as_grid("int3-zp"), Layout((3, 10, 12), axis, 4, blocks=3))
    model.inner[0].data.copy_(weight.dequantize())
    check_export(model, {"inner.0": weight}, (torch.randn(2, 5, 10),), (torch.randn(4, 5, 10),), path)


def sequence_model(forward=over_packed_sequences):
    return Call(nn.ModuleList([nn.LSTM(12, 32, batch_first=True), nn.Linear(32, 8)]), forward)


def over_unsorted_sequences(layers, x, lengths):
    outputs, _ = layers[0](nn.utils.rnn.pack_padded_sequence(x, lengths.flip(0), True, enforce_sorted=False))
    return layers[1](nn.utils.rnn.pad_packed_sequence(outputs, True)[0].sum(1))


@pytest.mark.parametrize(("grid", "forward"), [("ternary", over_packed_sequences), ("int4", over_unsorted_sequences)])
def test_packed_sequences_go_through_the_older_exporter(path, capfd, grid, forward):
    model, axes = sequence_model(forward), [{0: "batch", 1: "time"}, {0: "batch"}]
    example, other = (torch.randn(2, 5, 12), torch.tensor([5, 3])), (torch.randn(3, 7, 12), torch.tensor([6, 2, 1]))
    assert check_export(model, finalized(model, grid), example, other, path, dynamic_axes=axes)["MatMulNBits"] == 1
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("after", "message"),
    [
        (lambda y: y if y.sum() > -99 else -y, r"reads a tensor's values .*test_onnx\.py:\d+\)\. Try"),
        (lambda y: y * y.max().item(), "reads a tensor's values"),
        (lambda y: y / int(y.shape[0]), r"fixes axis 0 \(batch\)"),
        (torch.linalg.svdvals, r"older exporter says: .*svd.* Try"),
    ],
)
def test_the_older_exporter_bakes_nothing_in_and_fails_briefly(path, capfd, after, message):
    model = sequence_model(lambda *inputs: after(over_packed_sequences(*inputs)))
    with pytest.raises(QadmmError, match=message) as failure:
        export_onnx(model, finalized(model), (torch.randn(2, 5, 12), torch.tensor([5, 3])), path)
    assert len(str(failure.value)) < 900 and failure.value.__cause__ is None
    assert capfd.readouterr() == ("", "") and not path.exists()


def test_faster_rcnn(path):
    detection, backbone = torchvision.models.detection, nn.Sequential(nn.Conv2d(3, 8, 8, 8), nn.BatchNorm2d(8))
    backbone.out_channels = 8
    parts = {"rpn_anchor_generator": detection.rpn.AnchorGenerator(((16, 32),), ((1.0,),)), "min_size": 64}
    parts |= {"box_roi_pool": torchvision.ops.MultiScaleRoIAlign(["0"], 2, 2), "box_detections_per_img": 5}
    model = detection.FasterRCNN(backbone, 3, max_size=96, rpn_post_nms_top_n_test=20, **parts)
    nn.init.normal_(model.rpn.head.cls_logits.weight)
    weights, image = finalized(model, "int8"), torch.rand(3, 70, 90)
    export_onnx(model, weights, ([torch.rand(3, 64, 80)],), path, dynamic_axes={1: "height", 2: "width"}, exact=True)
    assert set(code_bits(path)) == set(weights)
    for actual, expected in zip(Runtime(path)(image), model([image])[0].values(), strict=True):
        assert len(expected) == 5 and error(actual, expected) < 1e-3


def test_resnet20(path):
    model = CifarResNet(20)
    model(torch.randn(8, 3, 32, 32))  # gives BatchNorm statistics of its own
    weights = finalized(model, "ternary")
    nodes = check_export(model, weights, (torch.randn(2, 3, 32, 32),), (torch.randn(3, 3, 32, 32),), path)
    assert not nodes["BatchNormalization"]
    assert path.stat().st_size * 9 < sum(parameter.nbytes for parameter in model.parameters())


def test_torchvision_cnn(path):
    model = torchvision.models.squeezenet1_1(num_classes=10).to(memory_format=torch.channels_last)
    weights = finalized(model, "int4-zp", 64)
    check_export(model, weights, torch.randn(1, 3, 48, 48), (torch.randn(3, 3, 48, 48),), path)


def test_torchvision_vit(path):
    model = torchvision.models.VisionTransformer(16, 8, 1, 2, 32, 64, num_classes=10)
    nn.init.normal_(model.heads.head.weight)
    weights = finalized(model, "int2")
    nodes = check_export(model, weights, (torch.randn(1, 3, 16, 16),), (torch.randn(3, 3, 16, 16),), path)
    assert nodes["MatMulNBits"] == 5


def test_transformer_with_padding_and_cross_attention(path):
    def forward(transformer, source, target, padding):
        return transformer(source, target, src_key_padding_mask=padding, memory_key_padding_mask=padding)

    def inputs(batch, length):
        return torch.randn(batch, length, 32), torch.randn(batch, 4, 32), torch.arange(length).repeat(batch, 1) > 2

    model = Call(nn.Transformer(32, 2, 1, 1, 48, batch_first=True), forward)
    source, target = {0: "batch", 1: "length"}, {0: "batch"}
    weights = finalized(model, "int4")
    nodes = check_export(model, weights, inputs(2, 5), inputs(3, 7), path, dynamic_axes=[source, target, source])
    assert nodes["MatMulNBits"] == 11
    assert torch.backends.mha.get_fastpath_enabled()


def test_gpt2_stores_its_tied_embedding_once(path):
    model = gpt2()
    weights = finalized(model, "int2", 32)
    example = {"input_ids": torch.randint(99, (1, 5)), "attention_mask": torch.ones(1, 5, dtype=torch.long)}
    with pytest.warns(UserWarning, match="no key-value cache"):
        export_onnx(model, weights, example, path, dynamic_axes={0: "batch", 1: "length"})
    runtime, tokens = Runtime(path, round_activations=False), torch.randint(99, (3, 9))
    assert sorted(code_bits(path)) == sorted(weights)
    assert [item.name for item in runtime.session.get_inputs()] == list(example)
    assert [item.name for item in runtime.session.get_outputs()] == ["logits"]
    assert runtime.nodes["MatMulNBits"] == 5
    assert error(runtime(tokens, torch.ones_like(tokens))[0], model(tokens).logits) < 1e-4


def test_recurrent_transposed_shared_and_parametrized_layers(path):
    def forward(layers, x):
        lstm, transposed, shared, normed = layers
        x = transposed(lstm(x)[0].mT).mT
        return normed(shared(shared(x).relu()))

    layers = [nn.LSTM(12, 6, batch_first=True), nn.ConvTranspose1d(6, 4, 3, groups=2)]
    layers += [nn.Linear(4, 4), nn.utils.parametrizations.weight_norm(nn.Linear(4, 5))]
    model = Call(nn.ModuleList(layers), forward)
    example, other = (torch.randn(2, 3, 12),), (torch.randn(4, 6, 12),)
    check_export(model, finalized(model, "ternary"), example, other, path, dynamic_axes={0: "batch", 1: "time"})


def test_batch_of_a_sequence_first_model_is_its_second_axis(path):
    model = nn.TransformerEncoderLayer(16, 2, 32)
    check_export(model, finalized(model), (torch.randn(5, 1, 16),), (torch.randn(5, 3, 16),), path)


def test_wrapped_bfloat16_model_in_training_mode_is_left_as_it_was(path):
    model = mlp([16], inputs=12, dropout=0.5).bfloat16()
    weights, x = finalized(model, "int8"), torch.randn(4, 12).bfloat16()
    before = list(model.parameters())
    export_onnx(torch.compile(model.train()), weights, (x,), path)
    assert model.training
    assert all(old is new for old, new in zip(before, model.parameters(), strict=True))
    assert error(Runtime(path)(x.float())[0], model.eval()(x)) < 0.03


def test_exact_export_of_a_packed_model(path, tmp_path):
    model, x = nn.Linear(40, 8), torch.randn(3, 40)
    weights = finalized(model)
    qadmm.save(model, weights, tmp_path / "model.safetensors")
    packed = qadmm.load(nn.Linear(40, 8), tmp_path / "model.safetensors", packed=True)
    export_onnx(packed, weights, qadmm.Inputs(input=x), path, exact=True)
    assert error(Runtime(path)(x)[0], model(x)) < 1e-5


def test_large_model_gets_a_data_file(path, monkeypatch):
    monkeypatch.setattr("qadmm.formats.onnx.writing._LARGEST_FILE", 1000)
    model, x = nn.Linear(128, 64), torch.randn(3, 128)
    export_onnx(model, finalized(model), (x,), path)
    assert sorted(file.name for file in path.parent.iterdir()) == ["model.onnx", "model.onnx.data"]
    assert error(Runtime(path)(x)[0], model(x)) < 0.02


def test_a_submodule_takes_its_share_of_the_weights_and_inputs_keep_their_names(path):
    def encode(layers, features):
        return {**features, "states": layers[1](layers[0](features["tokens"])) * features["mask"]}

    table = nn.Embedding(9, 8)
    parts = {name: Call(nn.ModuleList([table, nn.Linear(8, 8)]), encode) for name in ("decoder", "encoder")}
    model, features = nn.ModuleDict(parts), {"tokens": torch.randint(9, (2, 3)), "mask": torch.rand(2, 3, 1)}
    weights, encoder = finalized(model), parts["encoder"]
    export_onnx(encoder, weights, (features,), path, exact=True, metadata={"class_names": ["é"], "note": "plain"})
    runtime = Runtime(path)
    assert set(code_bits(path)) == {"inner.0.weight", "inner.1.weight"}
    assert [item.name for item in runtime.session.get_inputs()] == ["tokens", "mask"]
    assert [item.name for item in runtime.session.get_outputs()] == ["tokens_output", "mask_output", "states"]
    assert max(map(error, runtime(*features.values()), encoder(features).values())) < 1e-5
    assert runtime.session.get_modelmeta().custom_metadata_map == {"class_names": '["é"]', "note": "plain"}
    with pytest.raises(QadmmError, match="belong to another model"):
        export_onnx(nn.Linear(8, 8), weights, (torch.ones(2, 8),), path)
    encoder.inner[1].weight.data.add_(0.01)
    with pytest.raises(QadmmError, match=r"belong to another model|no longer matches"):
        export_onnx(encoder, weights, (features,), path)


def test_unused_weight_is_named(path):
    model = Call(nn.ModuleList([nn.Linear(4, 4), nn.Linear(4, 4)]), lambda layers, x: layers[0](x))
    with pytest.warns(UserWarning, match=r"leaves out inner\.1\.weight"):
        export_onnx(model, finalized(model), (torch.randn(2, 4),), path)
    assert list(code_bits(path)) == ["inner.0.weight"]


def call(layer, x):
    return layer(x)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"grid": Lattice(1e-4)}, r"cannot hold inner\.weight \(lattice"),
        ({"prepare": lambda layer: layer.weight.data.add_(1e-3)}, r"no longer matches .* inner\.weight"),
        ({"prepare": lambda layer: layer.bias.data.fill_(torch.nan)}, r"Non-finite .* inner\.bias"),
        ({"prepare": lambda layer: layer.to("meta")}, "meta device"),
        ({"example": (torch.ones(2, 5),)}, "fails on the example"),
        ({"example": ()}, "holds no tensor"),
        ({"dynamic_axes": {2: "length"}}, r"does not fit an input of shape \[2, 8\]"),
        ({"dynamic_axes": [{}, {}]}, "each of 1 inputs"),
        ({"forward": lambda layer, x: layer(x.view(2, 8))}, r"fixes axis 0 \(batch\)"),
        ({"forward": lambda layer, x: layer(x) if x.sum() > 0 else x}, "cannot express"),
        ({"forward": lambda layer, x: None}, "returns no tensor"),
        (
            {
                "prepare": lambda layer: setattr(layer, "top", layer.weight.data[:2]),
                "forward": lambda m, x: x * m.top[0],
            },
            r"keeps a view of inner\.weight",
        ),
    ],
)
def test_bad_input_is_named_and_the_old_file_stays(path, changes, message):
    model = Call(nn.Linear(8, 8), changes.get("forward", call))
    weights = finalized(model, changes.get("grid", "int4"))
    changes.get("prepare", id)(model.inner)
    path.write_text("old")
    with pytest.raises(QadmmError, match=message):
        example = changes.get("example", (torch.ones(2, 8),))
        export_onnx(model, weights, example, path, dynamic_axes=changes.get("dynamic_axes"))
    assert [file.read_text() for file in path.parent.iterdir()] == ["old"]


def test_failure_while_writing_leaves_no_file(path, monkeypatch):
    def refuse(draft, **options):
        assert draft.stat().st_size
        raise onnx.checker.ValidationError("bad node")

    monkeypatch.setattr(onnx.checker, "check_model", refuse)
    model = nn.Linear(8, 8)
    with pytest.raises(QadmmError, match="bad node"):
        export_onnx(model, finalized(model), (torch.ones(2, 8),), path)
    assert not list(path.parent.iterdir())


def test_missing_extra_gives_the_install_command(path, monkeypatch):
    monkeypatch.setitem(sys.modules, "onnxscript", None)
    with pytest.raises(QadmmError, match=r"pip install .*onnx"):
        export_onnx(nn.Linear(8, 8), {}, (torch.ones(2, 8),), path)
