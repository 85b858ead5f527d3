"""Folders in compressed-tensors' format, opened by stock transformers."""

import json
import re
import warnings

import accelerate
import pytest
import safetensors.torch
import torch
from transformers import AutoModelForCausalLM, AutoModelForSeq2SeqLM

import qadmm
from benchmarks.architectures.tiny import tiny_model
from qadmm.formats.compressed_tensors import Exporter
from qadmm.formats.model_folder import writing
from tests.pretrained import TOKENS, language_model, logits, rounded

pytestmark = pytest.mark.filterwarnings("ignore:compressed-tensors packs only")


def reopened(model, weights, folder):
    qadmm.export_compressed_tensors(model, weights, folder)
    opened, info = AutoModelForCausalLM.from_pretrained(folder, output_loading_info=True)
    assert not any(info.values())
    for parameter in opened.parameters():  # experts come out of FP4 as bfloat16, which holds them exactly
        parameter.data = parameter.data.float() if parameter.dim() == 3 else parameter.data
    torch.testing.assert_close(logits(opened), logits(model), atol=1e-5, rtol=1e-5)
    for name, value in model.state_dict().items():  # the first pass has unpacked them
        assert torch.equal(opened.state_dict()[name], value), name
    return safetensors.torch.load_file(next(folder.glob("*.safetensors")))


@pytest.mark.parametrize(
    ("grid", "group_size", "bits"),
    [
        ("int4", 32, 4),
        ("int4", 64, 4),  # it does not divide the rows of 96
        ("int4-zp", 16, 4),
        ("int3-zp", None, 3),
        ("int8", "tensor", 8),
        ("int2", 32, 3),
        ("ternary", None, 2),
        ("sign", None, 2),
        ("q4_0", 32, 4),
        (qadmm.Lattice(0.03125, -0.25, 0.25), None, 5),
    ],
)
def test_every_weight_comes_back_exactly(grid, group_size, bits, tmp_path):
    model = language_model(attention_bias=True)
    stored = reopened(model, rounded(model, grid, group_size), tmp_path)
    assert stored["model.layers.0.mlp.down_proj.weight_packed"].nbytes == 64 * 96 * bits // 8
    floats = [name for name, value in stored.items() if name.endswith(".weight") and value.dim() > 1]
    assert floats == ["model.embed_tokens.weight"]


@pytest.mark.parametrize("family", ["qwen3", "gemma3_text", "phi3", "gpt_neox"])
def test_families_with_several_grids(family, tmp_path):
    model = language_model(family)
    grid = {"*": "int4", "*.mlp.*": "int8", "*embed_*": "int6", "*layers.0.*att*n": None}
    reopened(model, rounded(model, grid, 32), tmp_path)


@pytest.mark.parametrize(("family", "last"), [("mixtral", "w2"), ("qwen3_moe", "down_proj")])
def test_experts_are_stored_one_by_one(family, last, tmp_path):
    model = language_model(family)
    grid = {"*": "int8", "*.gate": None, "*gate_up_proj": ("int4", 64), "*down_proj": ("int3", 32)}
    stored = reopened(model, rounded(model, grid), tmp_path)
    assert any(name.endswith(f"experts.2.{last}.weight_packed") for name in stored)
    with pytest.raises(qadmm.QadmmError, match=r"zero points.*int4\."):
        qadmm.export_compressed_tensors(model, rounded(model, "int4-zp"), tmp_path)


@pytest.mark.parametrize(("grid", "group_size", "bits"), [("q2_0", 64, 2), ("q3_k", 16, 3)])
def test_block_types_with_signed_scales(grid, group_size, bits, tmp_path):
    model = language_model(intermediate_size=256)
    stored = reopened(model, rounded(model, {"*.down_proj": grid}, group_size), tmp_path)
    assert stored["model.layers.0.mlp.down_proj.weight_packed"].nbytes == 64 * 256 * bits // 8


@pytest.mark.parametrize("embedding", ["int8", None])
def test_a_tied_embedding(embedding, tmp_path):
    model = language_model(tie_word_embeddings=True)
    stored = reopened(model, rounded(model, {"*": "int4", "lm_head": embedding}, 32), tmp_path)
    assert not any(name.startswith("lm_head") for name in stored)
    assert model.config.tie_word_embeddings and not hasattr(model.config, "quantization_config")


def test_a_calibrated_and_compiled_model_in_shards(tmp_path, monkeypatch):
    monkeypatch.setattr(writing, "_SHARD_BYTES", 10_000)
    model = language_model()
    weights = qadmm.calibrate(model, [torch.randint(96, (4, 32))], "int3", group_size=32, progress=False)
    reopened(model, weights, tmp_path)
    assert len(list(tmp_path.glob("model-*.safetensors"))) > 1
    monkeypatch.undo()
    qadmm.export_compressed_tensors(torch.compile(model), weights, tmp_path)
    assert {path.name for path in tmp_path.iterdir()} == {"config.json", "generation_config.json", "model.safetensors"}


@pytest.mark.parametrize(
    ("family", "grid", "activations", "kind"),
    [
        ("llama", "int8", "int8", "int-quantized"),
        ("llama", "int8", "int8-dynamic", "int-quantized"),
        ("qwen3_moe", {"*": "int8", "*.q_proj": ("int4", 32), "*.gate": None}, {"*_attn": "int8"}, "mixed-precision"),
    ],
)
def test_transformers_rounds_the_activations_as_the_model_does(family, grid, activations, kind, tmp_path):
    model = language_model(family)
    weights = qadmm.calibrate(model, [TOKENS], grid, activations=activations, quick=True, progress=False)
    qadmm.export_compressed_tensors(model, weights, tmp_path)
    assert json.loads((tmp_path / "config.json").read_text())["quantization_config"]["format"] == kind
    opened, info = AutoModelForCausalLM.from_pretrained(tmp_path, output_loading_info=True)
    assert not any(info.values())
    wanted = logits(model)
    qadmm.activations.install(model, {})
    # A value that lies on the border between two levels may go either way, and change some tokens.
    error, unrounded = ((logits(one) - wanted).abs().amax(-1).flatten().quantile(0.25) for one in (opened, model))
    assert error < 1e-5 and unrounded > 1e-3


def test_activations_that_it_cannot_hold(tmp_path):
    model = language_model(tie_word_embeddings=True)
    weights = qadmm.calibrate(model, [TOKENS], "int8", activations="int4-dynamic", quick=True, progress=False)
    with pytest.raises(qadmm.QadmmError, match="activations='int8-dynamic'"):
        qadmm.export_compressed_tensors(model, dict(weights), tmp_path / "out")
    assert not list(tmp_path.iterdir())
    weights = qadmm.calibrate(model, [TOKENS], "int8", activations="int8", quick=True, progress=False)
    with pytest.warns(UserWarning, match="those of lm_head will be float"):
        qadmm.export_compressed_tensors(model, weights, tmp_path)


def test_a_packed_model_brings_its_own_codes(tmp_path):
    model = language_model()
    with pytest.raises(qadmm.QadmmError, match="is empty"):
        qadmm.export_compressed_tensors(model, {}, tmp_path / "out")
    qadmm.save(model, rounded(model, "int4", 32), tmp_path / "packed")
    packed = qadmm.load(language_model(), tmp_path / "packed", packed=True, exact=True)
    qadmm.export_compressed_tensors(packed, {}, tmp_path / "out")
    assert "lm_head.weight_packed" in safetensors.torch.load_file(tmp_path / "out/model.safetensors")
    torch.testing.assert_close(logits(AutoModelForCausalLM.from_pretrained(tmp_path / "out")), logits(model))


def test_an_offloaded_model(tmp_path):
    model = language_model()
    weights = rounded(model, "int4", 32)
    wanted = logits(model)
    qadmm.export_compressed_tensors(accelerate.cpu_offload(model, torch.device("cpu")), weights, tmp_path)
    torch.testing.assert_close(logits(AutoModelForCausalLM.from_pretrained(tmp_path)), wanted)


def test_in_bfloat16_transformers_rounds_only_the_scales(tmp_path):
    model = language_model().bfloat16()
    qadmm.export_compressed_tensors(model, rounded(model, "int4", 32), tmp_path)
    opened = AutoModelForCausalLM.from_pretrained(tmp_path)
    logits(opened)
    torch.testing.assert_close(opened.lm_head.weight, model.lm_head.weight, rtol=2**-6, atol=0)


def test_layers_that_it_cannot_pack(tmp_path):
    model = language_model()
    with pytest.warns(UserWarning, match=r"embed_tokens.*stored as float"):
        reopened(model, rounded(model, "int4"), tmp_path)
    model = language_model("gpt2")
    with pytest.raises(qadmm.QadmmError, match=r"transformer\.h\.0\.attn\.c_attn.*own format"):
        qadmm.export_compressed_tensors(model, rounded(model, "int4"), tmp_path / "gpt2")


@pytest.mark.parametrize(
    ("grid", "group_size", "message"),
    [
        (qadmm.Codebook([-1, -0.2, 0.1, 0.3, 1]), None, "nearest that it can hold is int3-zp"),
        ("q4_1", 32, "nearest that it can hold is int4-zp"),
        ("int4", 20, "divide"),
    ],
)
def test_grids_that_it_cannot_hold(grid, group_size, message, tmp_path):
    model = language_model()
    with pytest.raises(qadmm.QadmmError, match=message):
        qadmm.export_compressed_tensors(model, rounded(model, grid, group_size), tmp_path / "out")
    assert not list(tmp_path.iterdir())


def test_it_refuses_the_wrong_model_and_spares_the_float_one(tmp_path):
    model = language_model()
    model.save_pretrained(tmp_path)
    weights = rounded(model, "int4")
    with pytest.raises(qadmm.QadmmError, match="would destroy"):
        qadmm.export_compressed_tensors(model, weights, tmp_path)
    assert "quantization_config" not in json.loads((tmp_path / "config.json").read_text())
    with pytest.raises(qadmm.QadmmError, match="no longer matches"):
        qadmm.export_compressed_tensors(language_model(), weights, tmp_path / "out")
    with pytest.raises(qadmm.QadmmError, match="Sequential is not one"):
        qadmm.export_compressed_tensors(torch.nn.Sequential(model), weights, tmp_path / "out")


@pytest.mark.parametrize(
    ("family", "grid", "activations", "message"),
    [
        ("llama", {"*_proj": "int4", "*.k_proj": "int8"}, None, r"q_proj.* as one layer"),
        ("llama", {"*.up_proj": "int4"}, None, r"gate_proj.* as one layer"),
        ("opt", {"*.fc1": "int4", "lm_head": "int4"}, None, "lm_head.weight only in float"),
        ("llama", {"*_proj": "int4-pos"}, "int8-dynamic", "int8-dynamic-symmetric"),
        ("llama", {"*_proj": "int4"}, "int8-dynamic", "int4-pos"),
    ],
)
def test_it_names_what_vllm_will_not_run(family, grid, activations, message, tmp_path):
    model = tiny_model(family, tie_word_embeddings=False, num_hidden_layers=1)
    weights = qadmm.calibrate(model, [TOKENS], grid, group_size=32, activations=activations, quick=True, progress=False)
    with pytest.warns(UserWarning, match=f"vLLM will not run it: .*{message}"):
        qadmm.export_compressed_tensors(model, weights, tmp_path)


def test_experts_that_are_stored_stacked_are_split_where_transformers_reads_that(tmp_path):
    model = language_model("qwen3_moe")
    model.save_pretrained(tmp_path / "source", save_original_format=False)
    model = AutoModelForCausalLM.from_pretrained(tmp_path / "source")
    stored = reopened(model, rounded(model, {"*_proj": "int4"}, 32), tmp_path / "out")
    assert "model.layers.0.mlp.experts.2.up_proj.weight_packed" in stored
    model = tiny_model("gpt_oss", num_hidden_layers=1, layer_types=["full_attention"])
    with pytest.raises(qadmm.QadmmError, match=r"experts\.gate_up_proj.*own format"):
        qadmm.export_compressed_tensors(model, rounded(model, {"*_proj": "int4"}, 32), tmp_path / "refused")


def test_experts_may_stay_float(tmp_path):
    model = language_model("mixtral")
    with pytest.warns(UserWarning, match="vLLM will not run it: .*experts.* another layout"):
        reopened(model, rounded(model, {"*_attn.*_proj": "int4"}, 32), tmp_path)


@pytest.mark.parametrize(
    ("family", "grid", "group_size", "bits"),
    [
        ("llama", "nvfp4", None, 4.5),
        ("llama", "mxfp4", None, 4.25),
        ("llama", "fp8", "tensor", 8.5),
        ("llama", "fp8", 32, 9),
        ("mixtral", "mxfp4", None, 4.25),
        ("mixtral", "fp8", None, 8.5),
    ],
)
def test_small_floats(family, grid, group_size, bits, tmp_path):
    model = language_model(family)
    model.model.layers[0].self_attn.k_proj.weight.data /= 16
    weights = rounded(model, {"*_proj": grid}, group_size)
    stored = reopened(model, weights, tmp_path)
    own = [one.nbytes for name, one in stored.items() if "q_proj" in name and "global" not in name]
    assert 8 * sum(own) == bits * 64 * 64
    forecast = Exporter(model).folder_bytes({name: weight.scheme for name, weight in weights.items()})
    assert 0 <= forecast - sum(file.stat().st_size for file in tmp_path.iterdir()) < 600
    if grid == "nvfp4":
        assert len({float(one) for name, one in stored.items() if re.search("[qkv]_proj.weight_global", name)}) == 1


def test_fp4_beside_integers_opens_in_bfloat16(tmp_path):
    model = language_model()
    weights = rounded(model, {"*_proj": "nvfp4", "lm_head": "int8"})
    with pytest.warns(UserWarning, match="only in bfloat16"):
        qadmm.export_compressed_tensors(model, weights, tmp_path)
    opened = AutoModelForCausalLM.from_pretrained(tmp_path)
    assert (logits(opened) - logits(model)).norm() < 0.03 * logits(model).norm()
    name = "model.layers.0.mlp.up_proj.weight"
    assert torch.equal(opened.get_parameter(name).float(), model.get_parameter(name))


def test_experts_in_nvfp4_are_refused(tmp_path):
    model = language_model("mixtral")
    with pytest.raises(qadmm.QadmmError, match="cannot read experts in nvfp4"):
        qadmm.export_compressed_tensors(model, rounded(model, {"*_proj": "nvfp4"}), tmp_path)


def test_w4a8_has_symmetric_inputs_and_positive_scales(tmp_path):
    model = language_model()
    options = {"group_size": 32, "activations": "int8-dynamic-symmetric", "quick": True, "progress": False}
    weights = qadmm.calibrate(model, [TOKENS], {"*_proj": "int4-pos"}, **options)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*vLLM")
        qadmm.export_compressed_tensors(model, weights, tmp_path)
    (group,) = json.loads((tmp_path / "config.json").read_text())["quantization_config"]["config_groups"].values()
    assert group["input_activations"]["symmetric"] and group["input_activations"]["strategy"] == "token"
    given, wanted = logits(AutoModelForCausalLM.from_pretrained(tmp_path)), logits(model)
    qadmm.activations.install(model, {})
    # Each token's peak lies on the border between two levels, so some roundings differ.
    assert (given - wanted).norm() < 0.7 * (logits(model) - wanted).norm()


def test_an_encoder_decoder_generates_at_once(tmp_path):
    model = tiny_model("bart", "encoder-decoder")
    qadmm.export_compressed_tensors(model, rounded(model, {"*layers.*": "int8"}), tmp_path)
    opened = AutoModelForSeq2SeqLM.from_pretrained(tmp_path)
    assert torch.equal(*(one.generate(TOKENS, max_new_tokens=3) for one in (opened, model)))
