import json
import zlib
from pathlib import Path

import pytest
import safetensors.torch
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.nn.utils import prune

import qadmm
from qadmm.formats import bits, packed_file
from qadmm.grids import BLOCK_NAMES, as_grid
from qadmm.weights import Layout, QuantizedWeight
from tests.networks import Zoo, assert_same, batch, small_mlp, snapshot, train

RELEASED = Path(__file__).parents[1] / "released"


def finalized(model, grid="binary", **options):
    optimizer = qadmm.ADMMQuantizer(model, torch.optim.Adam(model.parameters(), 0.01), grid, 5, **options)
    train(model, optimizer, range(5))
    return optimizer.finalize()


@pytest.fixture
def path(tmp_path):
    model = small_mlp()
    qadmm.save(model, finalized(model, "ternary"), tmp_path / "model.safetensors")
    return tmp_path / "model.safetensors"


@given(radix=st.sampled_from([1, 2, 3, 4, 5, 8, 33, 256, 257, 2**20]), data=st.data())
def test_packing_matches_big_integer_arithmetic(radix, data):
    digits = data.draw(st.lists(st.integers(0, radix - 1), min_size=1, max_size=40))
    packed = bits.pack(torch.tensor(digits), radix)
    if radix == 3:
        expected = bytes(sum(d * 3**i for i, d in enumerate(digits[s : s + 5])) for s in range(0, len(digits), 5))
    else:
        width = max(1, (radix - 1).bit_length())
        expected = sum(d << width * i for i, d in enumerate(digits)).to_bytes(-(-width * len(digits) // 8), "little")
    assert bytes(packed.tolist()) == expected
    assert bits.unpack(packed, radix, len(digits)).tolist() == digits


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize(
    "grid",
    ["sign", "binary", "ternary", "int2", "int5-zp", "int8", qadmm.Lattice(1e-3), qadmm.Codebook(range(-99, 99))],
    ids=str,
)
def test_a_loaded_model_gives_exactly_the_same_outputs(tmp_path, grid, dtype):
    model = Zoo().to(dtype)
    qadmm.save(model, finalized(model, grid, group_size=7), tmp_path / "m")
    fresh = Zoo().to(dtype)
    assert qadmm.load(fresh, tmp_path / "m") is fresh
    assert_same(fresh, model.state_dict())
    assert torch.equal(fresh.eval()(batch(model, 0)[0]), model.eval()(batch(model, 0)[0]))
    assert not any(name.startswith("head.weight") for name in safetensors.torch.load_file(tmp_path / "m"))


@pytest.mark.parametrize(("grid", "width"), [("binary", 1), ("ternary", 1.6), *((f"int{k}", k) for k in range(2, 9))])
def test_bits_per_weight(tmp_path, grid, width):
    model = nn.Linear(11_001, 100, bias=False)  # more than one piece of the packer, and no whole number of bytes a row
    weights = qadmm.ADMMQuantizer(model, torch.optim.SGD(model.parameters()), grid, 1).finalize()
    qadmm.save(model, weights, tmp_path / "m")
    assert (tmp_path / "m").stat().st_size <= model.weight.numel() * width / 8 + 4 * 100 + 700
    assert torch.equal(qadmm.load(nn.Linear(11_001, 100, bias=False), tmp_path / "m").weight, model.weight)


def test_a_version_1_file_still_loads():
    expected = safetensors.torch.load_file(RELEASED / "model-v1-expected.safetensors")
    assert_same(qadmm.load(Zoo(), RELEASED / "model-v1.safetensors"), expected)


def test_wrappers_leave_no_prefix(tmp_path):
    model = small_mlp()
    weights = finalized(model)
    qadmm.save(nn.DataParallel(torch.compile(model, backend="eager")), weights, tmp_path / "m")
    assert_same(qadmm.load(small_mlp(), tmp_path / "m"), model.state_dict())


def test_stale_weights_are_refused_and_the_old_file_stays(path):
    model, old = small_mlp(), path.read_bytes()
    weights = finalized(model)
    train(model, torch.optim.SGD(model.parameters(), 0.1), [0])
    with pytest.raises(qadmm.QadmmError, match="no longer matches"):
        qadmm.save(model, weights, path)
    assert path.read_bytes() == old


def test_a_failed_write_leaves_the_old_file_and_nothing_else(path, monkeypatch):
    def fill_the_disk(tensors, partial, metadata):
        partial.write_bytes(b"half")
        raise OSError("No space left on device")

    model, old = small_mlp(), path.read_bytes()
    monkeypatch.setattr(safetensors.torch, "save_file", fill_the_disk)
    with pytest.raises(OSError, match="No space"):
        qadmm.save(model, finalized(model), path)
    assert path.read_bytes() == old and list(path.parent.iterdir()) == [path]


def refused(path, message, model=None):
    model = model or small_mlp()
    before = snapshot(model)
    with pytest.raises(qadmm.QadmmError, match=message):
        qadmm.load(model, path)
    assert_same(model, before)


def rewrite(path, change):
    with safetensors.safe_open(path, "pt") as file:
        metadata = file.metadata()
    change(metadata)
    safetensors.torch.save_file(safetensors.torch.load(path.read_bytes()), path, metadata)


def test_every_truncation_and_any_flipped_data_bit_is_noticed(path):
    data = path.read_bytes()
    for length in range(0, len(data), 37):
        path.write_bytes(data[:length])
        refused(path, "truncated")
    for place in range(8 + int.from_bytes(data[:8], "little"), len(data), 23):
        path.write_bytes(data[:place] + bytes([data[place] ^ 4]) + data[place + 1 :])
        refused(path, "damaged")


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"shape": [24, 10**12]}, "claims"),
        ({"shape": [-24, -10]}, "damaged"),
        ({"axis": 1, "blocks": 7}, "layout"),
        ({"first": 5}, "outside its grid"),
        ({"grid": {"kind": "float3"}}, "kind of grid"),
    ],
)
def test_a_wrong_header(path, fields, message):
    def change(metadata):
        header = json.loads(metadata["header"])
        header["weights"]["0.weight"] |= fields
        metadata["header"] = json.dumps(header)

    rewrite(path, change)
    refused(path, message)


def test_other_files(path):
    refused(
        path, r"another architecture.*0\.weight \(file \[24, 10\], model \[5, 10\]\)", nn.Sequential(nn.Linear(10, 5))
    )
    refused(path.parent / "absent", "no file")
    rewrite(path, lambda metadata: metadata.update(version="5"))
    refused(path, "version 5.*Upgrade")
    rewrite(path, dict.clear)
    refused(path, r"not one that qadmm\.save wrote")
    torch.save(small_mlp(), path)
    refused(path, "not a safetensors file")


def metadata_of(path):
    with safetensors.safe_open(path, "pt") as file:
        return file.metadata()


def test_one_model_always_gives_the_same_bytes(path):
    model = nn.ModuleDict({'größe "1"\n': small_mlp()})
    weights, files = qadmm.ADMMQuantizer(model, torch.optim.SGD(model.parameters()), "int3", 1).finalize(), set()
    for order in (list, reversed) * 4:
        qadmm.save(model, dict(order(weights.items())), path)
        files.add(path.read_bytes())
    assert len(files) == 1
    qadmm.load(model, path)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        (b'"0.bias":{"dtype":"F32"', b'"0.bias":{"dtype":"I32"'),
        (b'"1.num_batches_tracked":{"dtype":"I64"', b'"1.num_batches_tracked":{"dtype":"F64"'),
        (b'"3.bias"', b'"3.bia5"'),
        (b'"version":"1"', b'"version":"2"'),
    ],
)
def test_a_changed_index_is_noticed(path, old, new):
    assert old in path.read_bytes()
    path.write_bytes(path.read_bytes().replace(old, new))
    refused(path, "checksum")


def test_a_changed_shape_is_noticed(path):
    tensors = safetensors.torch.load(path.read_bytes())
    safetensors.torch.save_file(tensors | {"0.bias": tensors["0.bias"].view(4, 6)}, path, metadata_of(path))
    refused(path, "checksum")


def test_a_file_without_new_features_is_what_version_1_readers_expect(tmp_path):
    """They refuse unknown fields in the header and ignore unknown metadata."""
    released, contents = RELEASED / "model-v1.safetensors", packed_file.read(RELEASED / "model-v1.safetensors")
    packed_file.write(contents, tmp_path / "m")
    assert metadata_of(released).items() < metadata_of(tmp_path / "m").items()
    torch.testing.assert_close(*map(safetensors.torch.load_file, (released, tmp_path / "m")), rtol=0, atol=0)


def test_the_checksum_of_the_index_is_as_documented(path):
    tensors = sorted(safetensors.torch.load_file(path).items())
    lines = [f"{name} {str(tensor.dtype)[6:]} {list(tensor.shape)}" for name, tensor in tensors]
    assert int(metadata_of(path)["index_crc32"], 16) == zlib.crc32("\n".join(["1", *lines]).encode())


def pruned(dtype=torch.float32):
    layer = nn.Linear(301, 200).to(dtype)
    prune.random_unstructured(layer, "weight", 0.5)
    prune.random_unstructured(layer, "bias", 0.5)
    return layer


def rounded(model, name, grid, layout):
    weight = QuantizedWeight.nearest(model.get_parameter(name), as_grid(grid), layout)
    model.get_parameter(name).data.copy_(weight.dequantize())
    return {name: weight}


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_pruning_masks_take_a_bit_each(path, dtype):
    layer, x = pruned(dtype), torch.randn(3, 301).to(dtype)
    qadmm.save(layer, rounded(layer, "weight_orig", "ternary", Layout((200, 301))), path)
    assert path.stat().st_size < 200 * 301 * (1.6 + 1) / 8 + 2 * 4 * 200 + 1000
    assert metadata_of(path)["version"] == "2"
    assert_same(qadmm.load(pruned(dtype), path), layer.state_dict())
    assert torch.equal(qadmm.load(pruned(dtype), path, packed=True)(x), layer(x))


def test_other_masks_keep_their_values_and_version_1(path):
    layer = pruned()
    layer.weight_mask.mul_(0.5), layer.bias_mask.mul_(0.5)
    layer.register_buffer("causal_mask", torch.ones(4, 4).tril())
    qadmm.save(layer, rounded(layer, "weight_orig", "ternary", Layout((200, 301))), path)
    assert metadata_of(path)["version"] == "1"
    assert torch.equal(packed_file.read(path).value("weight_mask"), layer.weight_mask)


GRIDS_OF_VERSION_4 = ["iq2_xxs", "iq2_xs", "iq2_s", "iq3_xxs", "iq3_s", "iq4_xs", "nvfp4", "fp8"]


@pytest.mark.parametrize("grid", BLOCK_NAMES)
def test_block_grids_are_stored_at_their_true_size(path, grid):
    layer = nn.Linear(512, 6, bias=False)
    weights = rounded(layer, "weight", grid, Layout((6, 512)))
    qadmm.save(layer, weights, path)
    size = sum(tensor.nbytes for tensor in safetensors.torch.load_file(path).values())
    assert size == packed_file.stored_bytes(weights["weight"]) <= weights["weight"].scheme.bits_per_weight * 6 * 64 + 1
    assert metadata_of(path)["version"] == ("4" if grid in GRIDS_OF_VERSION_4 else "2")
    assert torch.equal(qadmm.load(nn.Linear(512, 6, bias=False), path).weight, layer.weight)


@pytest.mark.parametrize(("axis", "version"), [(1, "1"), (2, "2")])
def test_stacked_experts(path, axis, version):
    stack = nn.ParameterList([torch.randn(3, 10, 12)])
    qadmm.save(stack, rounded(stack, "0", "int3-zp", Layout((3, 10, 12), axis, 4, blocks=3)), path)
    assert metadata_of(path)["version"] == version
    assert_same(qadmm.load(nn.ParameterList([torch.randn(3, 10, 12)]), path), stack.state_dict())


def test_an_offloaded_model_is_saved_and_a_hollow_one_refused(path):
    accelerate, model = pytest.importorskip("accelerate"), nn.Sequential(nn.Linear(10, 24), nn.Linear(24, 3))
    weights, expected = rounded(model, "0.weight", "int4", Layout((24, 10))), snapshot(model)
    qadmm.save(accelerate.cpu_offload(model, torch.device("cpu")), weights, path)
    fresh = nn.Sequential(nn.Linear(10, 24), nn.Linear(24, 3))
    assert model[0].weight.is_meta
    assert_same(qadmm.load(fresh, path), expected)
    with pytest.raises(qadmm.QadmmError, match="meta device"):
        qadmm.save(fresh.to("meta"), weights, path)


def model_of_version_2():
    """A weight on each block grid, experts stored [experts, inputs, outputs], and a pruned layer."""
    grids = ["q8_0", "q5_0", "q5_1", "q4_0", "q4_1", "iq4_nl", "mxfp4", "q2_0", "q1_0", "tq1_0", "tq2_0"]
    grids += ["q2_k", "q3_k", "q4_k", "q5_k", "q6_k"]
    blocks = nn.ModuleDict({grid: nn.Linear(256, 2, bias=False) for grid in grids})
    layers = {"blocks": blocks, "experts": nn.ParameterList([torch.randn(3, 10, 12)])}
    return nn.ModuleDict(layers | {"pruned": prune.random_unstructured(nn.Linear(9, 5), "weight", 0.5)})


def test_a_version_2_file_still_loads():
    expected = safetensors.torch.load_file(RELEASED / "model-v2-expected.safetensors")
    assert_same(qadmm.load(model_of_version_2(), RELEASED / "model-v2.safetensors"), expected)


def model_of_version_4():
    """A weight on each of the new grids, and one whose vectors lie across its storage, as in GPT-2."""
    layers = {grid: nn.Linear(256, 2, bias=False) for grid in GRIDS_OF_VERSION_4}
    return nn.ModuleDict(layers | {"transposed": nn.ParameterList([torch.randn(256, 3)])})


def test_a_version_4_file_still_loads_and_is_written_alike(path):
    expected, released = (RELEASED / f"model-v4{end}.safetensors" for end in ("-expected", ""))
    assert_same(qadmm.load(model_of_version_4(), released), safetensors.torch.load_file(expected))
    contents = packed_file.read(released)
    packed_file.write(contents, path)
    assert path.read_bytes() == released.read_bytes()
    most = sum(packed_file.weight_bytes(weight.scheme) for weight in contents.weights.values())
    assert most == sum(tensor.nbytes for tensor in safetensors.torch.load_file(path).values())
