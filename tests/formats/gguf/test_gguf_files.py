import errno
import json
import resource
from contextlib import nullcontext
from functools import cache

import gguf
import pytest
import torch

import qadmm
from benchmarks import llama_cpp
from qadmm import QadmmError
from qadmm.formats.gguf import check_file, file, read_header, reopened, reopening, template_for
from qadmm.formats.gguf.tensor_types import PLAIN_TYPES, TYPES, decode
from tests.formats.gguf import converted, tiny
from tests.formats.gguf.tiny import needs_llama_cpp


@cache
def plain_model():
    return tiny.model(layers=1, width=32)


@pytest.fixture
def path(tmp_path):
    qadmm.export_gguf(plain_model(), {}, tiny.tokenizer("qwen"), tmp_path / "model.gguf")
    return tmp_path / "model.gguf"


def fields(path):
    return {key: field.contents() for key, field in gguf.GGUFReader(path).fields.items() if not key.startswith("GGUF.")}


def test_the_header_is_read_as_the_gguf_package_reads_it(tmp_path):
    header = read_header(source := converted.template("gemma4_text", tmp_path))
    assert {key: header.value(key) for key in header.metadata} == fields(source)
    for tensor, entry in zip(gguf.GGUFReader(source).tensors, header.tensors.values(), strict=True):
        assert entry.values().float().equal(torch.tensor(gguf.dequantize(tensor.data, tensor.tensor_type)))


@needs_llama_cpp
def test_each_types_size_and_values_are_ggmls():
    matrix = torch.randn(2, 256)
    for name in TYPES.keys() - PLAIN_TYPES.keys():
        assert llama_cpp.library().ggml_row_size(TYPES[name].number, 256) == 256 * TYPES[name].bits / 8
    for name in ("q1_0", "q2_0", "q4_k"):
        data = llama_cpp.quantize(matrix, name)
        assert decode(data, name, (2, 256)).equal(llama_cpp.dequantize(data, name, 256))


def test_a_file_that_is_cut_anywhere_is_called_truncated(path):
    whole = path.read_bytes()
    for length in (4, 23, 200, 9000, len(whole) // 2, len(whole) - 1):
        path.write_bytes(whole[:length])
        with pytest.raises(QadmmError, match="truncated or damaged"):
            check_file(path)


def test_a_template_that_changes_in_between_is_not_read(path, tmp_path):
    template = template_for(plain_model(), None, path)
    path.write_bytes(b"GGUF")
    with pytest.raises(QadmmError, match="changed or removed"):
        qadmm.export_gguf(plain_model(), {}, None, tmp_path / "new.gguf", template=template)


def test_a_lack_of_room_is_named_and_leaves_the_old_file(path):
    old, limits = path.read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (len(old) // 2, limits[1]))
    try:
        with pytest.raises(OSError, match=rf"model\.gguf, which takes {len(old):,} bytes") as caught:
            qadmm.export_gguf(plain_model(), {}, tiny.tokenizer("qwen"), path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert caught.value.errno == errno.EFBIG
    assert [one.read_bytes() for one in path.parent.iterdir()] == [old]


@pytest.mark.parametrize(
    ("pooling", "number"),
    [({"pooling_mode_lasttoken": True, "pooling_mode_cls_token": False}, 3), ({"pooling_mode": "cls"}, 2)],
)
def test_sampling_defaults_and_the_pooling_type(pooling, number, path, tmp_path):
    assert not any("sampling" in key or "pooling" in key for key in fields(path))
    model = tiny.model(layers=1, width=32)
    model.generation_config.update(do_sample=True, temperature=0.5, top_k=20, repetition_penalty=1.25)
    model.config.name_or_path = str(tmp_path)
    (tmp_path / "modules.json").write_text(json.dumps([{"path": "1_Pooling", "type": "a.models.Pooling"}]))
    (tmp_path / "1_Pooling").mkdir()
    (tmp_path / "1_Pooling/config.json").write_text(json.dumps(pooling))
    qadmm.export_gguf(model, {}, tiny.tokenizer("qwen"), path)
    found = {
        key.rpartition(".")[2]: value for key, value in fields(path).items() if "sampling" in key or "pooling" in key
    }
    assert found == {"temp": 0.5, "top_k": 20, "penalty_repeat": 1.25, "pooling_type": number}


@pytest.mark.parametrize(
    ("family", "has_template"), [("qwen3_5_moe_text", False), ("deepseek_v3", True), ("gpt_oss", True)]
)
def test_our_reader_gives_the_logits_of_the_file(family, has_template, path, tmp_path, monkeypatch):
    monkeypatch.setattr(reopening.llama_cpp, "library_file", lambda: None)
    model, tokens = converted.model(family), torch.randint(256, (2, 12))
    template = template_for(
        model, converted.tokenizer(), converted.template(family, tmp_path) if has_template else None
    )
    grids = {name: "q4_0" for name in tiny.without_routers(model, "q4_0") if template.takes(name, "q4_0")}
    qadmm.export_gguf(model, tiny.rounded(model, grids), None, path, template=template)
    expected = model(tokens).logits
    model.to("meta")
    for by_layer in (False, True):
        with reopened(path, model, template=template if has_template else None, by_layer=by_layer) as engine:
            assert engine.name == "qadmm's reader"
            torch.testing.assert_close(engine(tokens), expected, atol=1e-4, rtol=1e-4)
            torch.testing.assert_close(engine(tokens[:1]), expected[:1], atol=1e-4, rtol=1e-4)


@needs_llama_cpp
@pytest.mark.parametrize(
    ("change", "message"),
    [({}, None), ({"llama.feed_forward_length": 64}, "wrong shape"), ({"llama.block_count": 9999}, "cannot run")],
    ids=["sound", "refused", "aborts"],
)
def test_llama_cpp_gives_the_logits_of_the_file_or_its_reason(change, message, path):
    header, tokens = read_header(path), torch.randint(700, (2, 12))
    file.write(file.Contents("llama", header.metadata | change, list(header.tensors.values())), path)
    with (
        pytest.raises(QadmmError, match=message) if message else nullcontext(),
        reopened(path, plain_model()) as engine,
    ):
        assert engine.name == "llama.cpp"
        torch.testing.assert_close(engine(tokens), plain_model()(tokens).logits, atol=0.03, rtol=0)
