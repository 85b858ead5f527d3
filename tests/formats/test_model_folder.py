"""A written folder is its source, with only the quantized tensors replaced."""

import json
import shutil
import warnings

import pytest
import safetensors.torch
import torch
import transformers
from torch import nn
from transformers import AutoModel, AutoModelForCausalLM, AutoModelForImageTextToText

import qadmm
from benchmarks.architectures import tiny
from qadmm.formats.compressed_tensors import Exporter
from qadmm.formats.model_folder import packed
from qadmm.integrations.pretrained import save_packed
from tests.pretrained import language_model, logits, model_folder, rounded

both_formats = pytest.mark.parametrize("export", [qadmm.export_compressed_tensors, save_packed])
BLOCKS = {"*layers.*_proj": "int4"}
DRAFT = {"mtp.fc.weight": torch.arange(8.0).view(2, 4).half(), "mtp.experts.up": torch.ones(2, 3, 4)}


def stored(folder):
    files = sorted(folder.glob("*.safetensors"))
    return {name: one.clone() for file in files for name, one in safetensors.torch.load_file(file).items()}


def rewrite(folder, change):
    safetensors.torch.save_file(change(stored(folder)), folder / "model.safetensors", {"format": "pt"})


def config_of(folder):
    return json.loads((folder / "config.json").read_text())


def edit(folder, **fields):
    (folder / "config.json").write_text(json.dumps(config_of(folder) | fields))


def files_in(folder):
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def assert_computes_as(opened, model):
    assert (logits(opened) - logits(model)).norm() < 0.03 * logits(model).norm()


@pytest.fixture
def source(tmp_path):
    return model_folder(tmp_path / "source")


@both_formats
def test_all_else_is_carried_over_bit_for_bit(export, source, tmp_path):
    rewrite(source, lambda tensors: {name: one.bfloat16() for name, one in tensors.items()} | DRAFT)
    rewrite(source, lambda tensors: tensors | {"model.norm.weight": torch.rand(64)})  # wider than the rest
    edit(source, dtype=None, torch_dtype="bfloat16", unknown={"nested": [1]}, rope_theta=1e4)
    kept = ["LICENSE", "processor_config.json", "1_Pooling/config.json", "sparse_linear.pt"]
    left = [".env", "pytorch_model.bin", "optimizer.pt", "onnx/model.onnx", "checkpoint-5/a.json", "old/report.json"]
    for name in kept + left:
        (source / name).parent.mkdir(exist_ok=True)
        (source / name).write_text(name)
    model = AutoModelForCausalLM.from_pretrained(source, dtype=torch.float32)
    model.model.layers[0].input_layernorm.weight.data += 0.25  # as training does
    weights = rounded(model, BLOCKS, 32)
    export(model, weights, tmp_path / "out", dtype=torch.bfloat16)

    before, after = stored(source), stored(tmp_path / "out")
    changed = before.pop("model.layers.0.input_layernorm.weight") + 0.25
    for name, value in (before | {"model.layers.0.input_layernorm.weight": changed}).items():
        assert name in weights or (after[name].dtype == value.dtype and torch.equal(after[name], value)), name
    config = config_of(tmp_path / "out")
    assert {key: config[key] for key in config_of(source)} == config_of(source)
    given, found = files_in(source), files_in(tmp_path / "out")
    same = set(given) - {*left, "config.json", "model.safetensors"}
    assert {name: found[name] for name in same} == {name: given[name] for name in same}
    assert not set(left) & set(found)
    assert_computes_as(AutoModelForCausalLM.from_pretrained(tmp_path / "out", dtype=torch.float32), model)

    schemes = {name: weight.scheme for name, weight in weights.items()}
    if export is save_packed:
        forecast = packed.folder_bytes(model, schemes, torch.bfloat16)
    else:
        forecast = Exporter(model, torch.bfloat16).folder_bytes(schemes)
        assert {"mtp.fc", r"re:mtp\.experts\..*"} <= set(config["quantization_config"]["ignore"])
    assert 0 <= forecast - sum(map(len, found.values())) < 600


def test_a_packed_folder_hands_on_what_it_carries(source, tmp_path):
    rewrite(source, lambda tensors: tensors | DRAFT)
    model = AutoModelForCausalLM.from_pretrained(source)
    save_packed(model, rounded(model, BLOCKS, 32), tmp_path / "first")
    opened = AutoModelForCausalLM.from_pretrained(tmp_path / "first")
    for folder in (tmp_path / "second", tmp_path / "first"):
        opened.save_pretrained(folder)
    assert files_in(tmp_path / "first") == files_in(tmp_path / "second")
    qadmm.export_compressed_tensors(opened, {}, tmp_path / "third")
    assert set(DRAFT) <= set(stored(tmp_path / "second")) & set(stored(tmp_path / "third"))
    assert_computes_as(AutoModelForCausalLM.from_pretrained(tmp_path / "third"), model)


def test_the_checkpoint_keeps_its_own_names(tmp_path):
    """Gemma 3's differ from transformers' in the text model, and in the vision tower by a part that it drops."""
    source = tiny.save(tiny.tiny_model("gemma3", "vision-language"), tmp_path / "source")
    published = "vision_tower.vision_model."
    rewrite(
        source,
        lambda all: {key.replace("vision_model.", "").replace("vision_tower.", published): all[key] for key in all},
    )
    model = AutoModelForImageTextToText.from_pretrained(source)
    grids = {"*language_model*self_attn*_proj": "int8", "*language_model*mlp*_proj": "int4"}
    qadmm.export_compressed_tensors(model, rounded(model, grids, 32), tmp_path / "out")
    names = {
        name.removesuffix("_packed") for name in stored(tmp_path / "out") if not name.endswith(("_scale", "_shape"))
    }
    assert names == set(stored(source))
    settings = config_of(tmp_path / "out")["quantization_config"]
    assert f"{published}encoder.layers.0.mlp.fc1" in settings["ignore"]
    assert "language_model.model.layers.1.mlp.up_proj" in settings["config_groups"]["group_1"]["targets"]
    assert_computes_as(AutoModelForImageTextToText.from_pretrained(tmp_path / "out"), model)


@both_formats
def test_a_text_model_gets_its_vision_tower_back(export, tmp_path):
    whole = tiny.tiny_model("qwen3_5", "vision-language")
    model = AutoModelForCausalLM.from_pretrained(tiny.save(whole, tmp_path / "source"))
    assert type(model) is not type(whole)
    export(model, rounded(model, {"*.mlp.*_proj": "int4", "*.o_proj": "int8"}, 32), tmp_path / "out")
    assert config_of(tmp_path / "out")["architectures"] == [type(whole).__name__]
    opened = AutoModelForImageTextToText.from_pretrained(tmp_path / "out")
    torch.testing.assert_close(opened.model.visual.state_dict(), whole.model.visual.state_dict(), rtol=0, atol=0)
    for one in (opened, AutoModelForCausalLM.from_pretrained(tmp_path / "out")):
        assert_computes_as(one, model)


@both_formats
def test_what_the_user_changed_is_not_undone(export, tmp_path):
    model = AutoModelForCausalLM.from_pretrained(
        model_folder(tmp_path / "source", num_hidden_layers=2), num_hidden_layers=1
    )
    model.generation_config.max_new_tokens = 7
    model.resize_token_embeddings(100, mean_resizing=False)
    with pytest.warns(UserWarning, match="vocab_size has changed"):
        export(model, rounded(model, BLOCKS, 32), tmp_path / "out")
    assert not any("layers.1" in name for name in stored(tmp_path / "out"))
    assert not (tmp_path / "out/tokenizer.json").exists()
    opened = AutoModelForCausalLM.from_pretrained(tmp_path / "out")
    assert opened.generation_config.max_new_tokens == 7
    assert_computes_as(opened, model)


def test_a_tokenizer_in_the_folder_stays_and_a_lost_source_does_no_harm(source, tmp_path):
    model, out = AutoModelForCausalLM.from_pretrained(source), tmp_path / "out"
    weights = rounded(model, BLOCKS, 32)
    (source / "special_tokens_map.json").write_text("{}")
    tiny.tokenizer().save_pretrained(out)
    own = files_in(out)
    save_packed(model, weights, out)
    assert own.items() <= files_in(out).items() and "special_tokens_map.json" not in files_in(out)
    shutil.rmtree(source)
    with pytest.warns(UserWarning, match="the result lacks its tokenizer"):
        save_packed(model, weights, tmp_path / "later")
    assert_computes_as(AutoModelForCausalLM.from_pretrained(tmp_path / "later"), model)


def test_the_tokenizer_of_another_models_export_is_named(source, tmp_path):
    other = model_folder(tmp_path / "other")
    (other / "chat_template.jinja").write_text("another")
    first, second = (AutoModelForCausalLM.from_pretrained(folder) for folder in (source, other))
    with warnings.catch_warnings(action="error"):
        for _ in range(2):
            save_packed(first, rounded(first, BLOCKS, 32), tmp_path / "out")
    with pytest.warns(UserWarning, match=r"keeps its chat_template\.jinja, which differs"):
        save_packed(second, rounded(second, BLOCKS, 32), tmp_path / "out")


def test_a_checkpoint_that_was_published_quantized_is_not_replaced(source):
    model = AutoModelForCausalLM.from_pretrained(source)
    edit(source, quantization_config={"quant_method": "fp8"})
    before = files_in(source)
    with pytest.raises(qadmm.QadmmError, match="would destroy"):
        save_packed(model, rounded(model, BLOCKS, 32), source)
    assert files_in(source) == before


@both_formats
def test_an_output_layer_that_has_left_the_embedding(export, tmp_path):
    model = language_model(tie_word_embeddings=True)
    model.lm_head.weight = nn.Parameter(torch.randn(96, 64) * 0.1)
    export(model, rounded(model, BLOCKS | {"lm_head": "int8"}, 32), tmp_path)
    assert model.config.tie_word_embeddings and not config_of(tmp_path)["tie_word_embeddings"]
    if export is save_packed:  # as earlier releases wrote it
        edit(tmp_path, tie_word_embeddings=True)
    assert_computes_as(AutoModelForCausalLM.from_pretrained(tmp_path), model)


def test_a_config_that_transformers_reads_as_another_type(source, tmp_path):
    edit(source, model_type="mistral", architectures=["MistralForCausalLM"], layer_types=["full_attention"])
    model = AutoModelForCausalLM.from_pretrained(source)
    save_packed(model, rounded(model, BLOCKS, 32), tmp_path / "out")
    assert type(model).__name__ == "MinistralForCausalLM" and (tmp_path / "out/tokenizer.json").exists()
    assert_computes_as(AutoModelForCausalLM.from_pretrained(tmp_path / "out"), model)


def test_a_packed_folder_opens_without_its_head(tmp_path):
    model = language_model(tie_word_embeddings=True)
    save_packed(model, rounded(model, "int8"), tmp_path)
    opened = AutoModel.from_pretrained(tmp_path)
    assert len(qadmm.packed_layers(opened)) == 8
    torch.testing.assert_close(opened.embed_tokens.weight.dequantize(), model.lm_head.weight)


@both_formats
def test_a_sentence_transformer_keeps_its_modules(export, tmp_path):
    library = pytest.importorskip("sentence_transformers")
    from sentence_transformers.sentence_transformer.modules import Dense, Normalize, Pooling, Transformer

    tiny.save(tiny.tiny_model("bert", "embedder"), tmp_path / "source")
    modules = [Transformer(str(tmp_path / "source")), Pooling(64, "cls"), Dense(64, 16), Normalize()]
    chain = library.SentenceTransformer(modules=modules, device="cpu", prompts={"query": "find: "}).eval()
    weights = rounded(chain, {"*.encoder.*.dense": "int4", "2.linear": "int8"}, 32)
    with pytest.warns(UserWarning, match=r"2\.linear\.weight is outside"):
        export(chain, weights, tmp_path / "out")
    assert isinstance(chain[0].auto_model.save_pretrained.__self__, transformers.BertModel)
    opened = library.SentenceTransformer(str(tmp_path / "out"), device="cpu")
    given, wanted = (
        one.encode(["a cat", "the dogs ran"], prompt_name="query", convert_to_tensor=True) for one in (opened, chain)
    )
    torch.testing.assert_close(given, wanted, atol=0.02, rtol=0)
    assert len(qadmm.packed_layers(opened)) == (6 if export is save_packed else 0)
