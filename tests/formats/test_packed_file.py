import json
from pathlib import Path

import pytest
import safetensors.torch
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

import qadmm
from qadmm.formats import bits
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
    rewrite(path, lambda metadata: metadata.update(version="2"))
    refused(path, "version 2.*Upgrade")
    rewrite(path, dict.clear)
    refused(path, r"not one that qadmm\.save wrote")
    torch.save(small_mlp(), path)
    refused(path, "not a safetensors file")
