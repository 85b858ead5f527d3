import warnings

import accelerate
import gguf
import pytest
import torch

import qadmm
from qadmm import QadmmError
from qadmm.formats.gguf import check_model, file, read_header, template_for
from qadmm.formats.gguf.row_search import find_rows
from tests.formats.gguf import converted, tiny
from tests.formats.gguf.tiny import needs_llama_cpp


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.gguf"


@pytest.fixture
def llama(tmp_path):
    return converted.model("llama"), converted.template("llama", tmp_path)


@torch.no_grad()
def train_floats(model, size=0.05):
    for name, parameter in model.named_parameters():
        if parameter.dim() == 1 or name.endswith(("bias", "conv.weight", "conv1d.weight")):
            parameter.add_(torch.randn_like(parameter) * size)


def rewritten(source, path, change):
    """A copy of a file in which `change` gives each tensor's new values, or None to drop it."""
    header = read_header(source)
    changed = {name: change(name, entry.values().float()) for name, entry in header.tensors.items()}
    entries = [file.Entry.of(name, values) for name, values in changed.items() if values is not None]
    file.write(file.Contents(header.architecture, header.metadata, entries), path)
    return path


@needs_llama_cpp
@pytest.mark.parametrize("family", converted.FAMILIES)
def test_llama_cpp_runs_the_converters_file_with_our_weights_in_it(family, path, tmp_path):
    """The template is matched twice: exactly, beforehand, and by nearness, after the floats have changed too."""
    model, source = converted.model(family), converted.template(family, tmp_path)
    template = template_for(model, None, source)
    assert not template.frozen and not template.left_out
    grids = {name: grid for name, grid in tiny.without_routers(model, "q4_0").items() if template.takes(name, grid)}
    weights = tiny.rounded(model, grids)
    train_floats(model)
    qadmm.export_gguf(model, weights, None, path, template=template)
    assert path.stat().st_size == template.size(grids) < 0.5 * source.stat().st_size
    assert tiny.logit_errors(model, path).median() < 0.04 < tiny.logit_errors(model, source).median()
    qadmm.export_gguf(model, weights, None, tmp_path / "late.gguf", template=source)
    assert (tmp_path / "late.gguf").read_bytes() == path.read_bytes()


def test_all_metadata_and_unchanged_tensors_are_kept_to_the_byte(path, tmp_path):
    model, source = converted.model("gemma4_text"), converted.template("gemma4_text", tmp_path)
    qadmm.export_gguf(model, {}, None, path, template=source)
    assert path.read_bytes() == source.read_bytes()
    qadmm.export_gguf(model, tiny.rounded(model, {"*.mlp": "q8_0"}), None, path, template=source)
    before, after = ({key: one.contents() for key, one in gguf.GGUFReader(at).fields.items()} for at in (source, path))
    assert after == before | {"general.file_type": gguf.LlamaFileType.MOSTLY_Q8_0}


@pytest.mark.parametrize("grid", ["q1_0", "q4_0"])
def test_calibrated_weights_and_biases_find_their_places_in_a_fresh_models_file(grid, path, tmp_path):
    """Its norms are all ones, its biases all zeros, and some of its rows are equal, so values alone do not decide."""
    model = tiny.model(width=128, layers=1, attention_bias=True, vocab_size=tiny.VOCABULARY)
    with torch.no_grad():
        for name, parameter in model.named_parameters():
            if parameter.dim() == 1:
                parameter.fill_(name.endswith("weight"))
        queries = model.model.layers[0].self_attn.q_proj.weight
        queries[3], queries[40:44] = queries[70], 0
    qadmm.export_gguf(model, {}, tiny.tokenizer("qwen"), source := tmp_path / "float.gguf")
    weights = qadmm.calibrate(model, [torch.randint(700, (4, 32))], {"model.layers": grid}, quick=True, progress=False)
    assert model.model.layers[0].self_attn.k_proj.bias.any()
    model.model.layers[0].post_attention_layernorm.weight.data += 0.1 * torch.randn(128)
    with pytest.warns(UserWarning, match="other values for model.layers.0.post_attention_layernorm.weight,"):
        qadmm.export_gguf(model, weights, None, path, template=source)
    qadmm.export_gguf(model, weights, tiny.tokenizer("qwen"), tmp_path / "direct.gguf")
    assert path.read_bytes() == (tmp_path / "direct.gguf").read_bytes()


def test_blocks_that_the_converter_would_split_are_known_beforehand(path, tmp_path):
    model = converted.model("qwen3_5_moe_text")
    name = "model.layers.0.linear_attn.out_proj.weight"
    for source in (converted.template("qwen3_5_moe_text", tmp_path), None):
        template = template_for(model, converted.tokenizer(), source)
        assert [template.takes(name, grid) for grid in ("q4_0", "q2_0", "int4")] == [True, False, False]
        assert not template.takes("model.layers.0.linear_attn.conv1d.weight", "q4_0")
    weights = tiny.rounded(model, {name: "q2_0"})
    with pytest.warns(UserWarning, match="out_proj.weight in a way that splits"):
        qadmm.export_gguf(model, weights, None, path, template=template)
    stored = read_header(path).tensors["blk.0.ssm_out.weight"].values()
    assert stored.sort().values.equal(weights[name].dequantize().sort().values)


def test_stacked_padded_and_unknown_tensors(llama, path, tmp_path):
    model, source = llama
    header, layer = read_header(source), "model.layers.0.mlp."
    tensors = {name: entry.values().float() for name, entry in header.tensors.items()}
    tensors["blk.0.ffn_up.weight"] = torch.cat([tensors.pop("blk.0.ffn_gate.weight"), tensors["blk.0.ffn_up.weight"]])
    tensors["token_embd.weight"] = torch.cat([tensors["token_embd.weight"], torch.zeros(8, 64)])
    tensors["blk.2.nextn.eh_proj.weight"] = torch.randn(64, 128)
    metadata = header.metadata | {"general.architecture": "new", "new.block_count": 3, "new.nextn_predict_layers": 1}
    entries = [file.Entry.of(*item) for item in tensors.items()]
    file.write(file.Contents("new", metadata | {"new.embedding_length": 64, "general.alignment": 64}, entries), source)
    template = template_for(model, None, source)
    assert template.together == [(f"{layer}gate_proj.weight", f"{layer}up_proj.weight")]
    weights = tiny.rounded(model, "q5_0")
    qadmm.export_gguf(model, weights, None, path, template=template)
    found = {
        one.name: torch.tensor(gguf.dequantize(one.data, one.tensor_type)) for one in gguf.GGUFReader(path).tensors
    }
    assert found["blk.0.ffn_up.weight"].equal(torch.cat([weights[name].dequantize() for name in template.together[0]]))
    assert found["token_embd.weight"].equal(torch.cat([model.model.embed_tokens.weight, torch.zeros(8, 64)]))
    assert found["blk.2.nextn.eh_proj.weight"].equal(tensors["blk.2.nextn.eh_proj.weight"])


@pytest.mark.parametrize(
    "change",
    [
        lambda name, values: torch.randn_like(values) if name == "blk.1.ffn_down.weight" else values,
        lambda name, values: values * 2 if name == "blk.0.attn_v.weight" else values,
        lambda name, values: None if name in ("output.weight", "blk.1.attn_k.bias") else values,
        lambda name, values: values[torch.randperm(64)][:, torch.randperm(64)] if "1.attn_q.w" in name else values,
        lambda name, values: values[[0, *range(31)]] if name == "blk.0.ffn_up.weight" else values,
    ],
    ids=["one other tensor", "scaled", "missing", "shuffled both ways", "a row twice"],
)
def test_a_weight_without_a_sure_place_is_refused_before_and_after_quantization(change, llama, path, tmp_path):
    model, source = llama
    odd = rewritten(source, tmp_path / "odd.gguf", change)
    with pytest.raises(QadmmError, match="another model's"):
        check_model(model, None, odd)
    with pytest.raises(QadmmError, match="another model's"):
        qadmm.export_gguf(model, tiny.rounded(model, "q4_0"), None, path, template=odd)
    assert not path.exists()


def test_another_models_template_is_refused(llama, path, tmp_path):
    model, source = llama
    with pytest.raises(QadmmError, match="another model's"):
        template_for(converted.model("llama", seed=1), None, source)
    with pytest.raises(QadmmError, match=r"layers and width are \(2, 64\)"):
        check_model(tiny.model(layers=1).config, None, source)
    with pytest.raises(QadmmError, match="made for another model"):
        qadmm.export_gguf(tiny.model(), {}, None, path, template=template_for(model, None, source))
    model.lm_head.weight.data *= 1 + 0.02 * torch.randn(264, 64)
    with pytest.raises(QadmmError, match=r"fine-tuned one: its output\.weight differs"):
        qadmm.export_gguf(model, {}, None, path, template=source)


def test_what_a_template_alone_gives_is_named_if_it_was_matched_by_nearness(llama, path):
    model, source = llama
    header, head = read_header(source), file.Entry.of("blk.2.nextn.eh_proj.weight", torch.randn(64, 128))
    file.write(file.Contents("llama", header.metadata, [*header.tensors.values(), head]), other := path.with_stem("a"))
    model.resize_token_embeddings(272, mean_resizing=False)
    with pytest.warns(UserWarning, match=r"gets a vocabulary of only 264 tokens.*blk\.2\.nextn\.eh_proj"):
        qadmm.export_gguf(model, tiny.rounded(model, "q8_0"), None, path, template=other)


def test_a_float_in_an_unknown_form_is_kept_and_must_not_change(llama, path, tmp_path):
    model, source = llama
    odd = rewritten(source, tmp_path / "odd.gguf", lambda name, values: -values if "0.ffn_norm" in name else values)
    template = template_for(model, None, odd)
    qadmm.export_gguf(model, {}, None, path, template=template)
    assert path.read_bytes().endswith(odd.read_bytes()[-100_000:])
    train_floats(model)
    with pytest.raises(QadmmError, match=r"post_attention_layernorm\.weight has changed"):
        qadmm.export_gguf(model, {}, None, path, template=template)


def test_a_quantized_input_is_its_own_template(llama, path, tmp_path):
    """What is not quantized anew keeps its blocks, and settings that the config has lost stay in the file."""
    model, source = llama
    qadmm.export_gguf(model, tiny.rounded(model, "q8_0"), None, source, template=source)
    model.config.name_or_path, model.config.max_position_embeddings = str(tmp_path), 99
    qadmm.export_gguf(model, tiny.rounded(model, {"*.mlp": "q4_0"}), source, path)
    before, after = read_header(source), read_header(path)
    assert after.value("llama.context_length") == 128
    assert after.tensors["blk.0.ffn_up.weight"].type_name == "q4_0"
    assert after.tensors["blk.0.attn_q.weight"].data().equal(before.tensors["blk.0.attn_q.weight"].data())


def test_an_offloaded_model_is_matched_and_written(path, tmp_path):
    model, source = converted.model("glm4_moe"), converted.template("glm4_moe", tmp_path)
    accelerate.disk_offload(model, tmp_path / "offloaded", "cpu")
    template = template_for(model, None, source)
    grids = tiny.without_routers(model, "q4_0")
    weights = qadmm.calibrate(model, [torch.randint(256, (2, 32))], grids, quick=True, progress=False)
    with warnings.catch_warnings(action="error"):
        qadmm.export_gguf(model, weights, None, path, template=template)
    assert all(parameter.is_meta for parameter in model.parameters())
    stored = read_header(path).tensors["blk.1.ffn_down_exps.weight"].values()
    assert stored.equal(weights["model.layers.1.mlp.experts.down_proj"].dequantize())


@pytest.mark.parametrize("seed", range(8))
def test_a_regular_order_is_recovered_through_noise_and_equal_rows(seed):
    generator = torch.Generator().manual_seed(seed)
    pool = torch.randn(384, 96, generator=generator) + torch.randn(96, generator=generator)
    pool[torch.randint(256, (6,), generator=generator)] = pool[7].clone()
    pool[torch.randint(256, (6,), generator=generator)] = 0
    order = torch.arange(256).view([(-1, 2, 16), (2, 4, 32), (4, 2, 32)][seed % 3])
    order = (order.transpose(0, 1) if seed % 3 else order.mT).flatten()
    noisy = pool + 0.5 * torch.randn(pool.shape, generator=generator)
    assert find_rows(pool[order], noisy, [torch.arange(256)]).equal(order)


def test_equal_rows_in_no_regular_order_are_not_guessed():
    pool, order = torch.randn(64, 64), torch.randperm(64)
    assert find_rows(pool[order], pool, []).equal(order)
    pool[1] = pool[2]
    assert find_rows(pool[order], pool, []) is None
