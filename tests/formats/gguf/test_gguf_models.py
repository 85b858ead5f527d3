import accelerate
import gguf
import pytest
import torch
import transformers

import qadmm
from qadmm import QadmmError
from qadmm.formats.gguf import check_grid, check_model
from qadmm.grids import BLOCK_NAMES
from tests.formats.gguf import tiny
from tests.formats.gguf.tiny import needs_llama_cpp


def rope(kind, **settings):
    return {"rope_parameters": {"rope_type": kind, "rope_theta": 500.0, **settings}}


SHORT = {"original_max_position_embeddings": 32}
LONGROPE = rope("longrope", short_factor=[1.0, 1.5, 2.0, 3.0], long_factor=[2.0, 3.0, 5.0, 9.0], **SHORT)
GEMMA_ROPE = {
    "full_attention": {"rope_type": "linear", "factor": 8.0, "rope_theta": 2000.0},
    "sliding_attention": {"rope_type": "default", "rope_theta": 100.0},
}
SLIDING, FULL = "sliding_attention", "full_attention"
MODELS = {
    "llama": ("Llama", {"tie_word_embeddings": True}),
    "llama with biases": ("Llama", {"attention_bias": True, "mlp_bias": True, "head_dim": 32}),
    "llama 3": ("Llama", rope("llama3", factor=8.0, low_freq_factor=1.0, high_freq_factor=4.0, **SHORT)),
    "llama linear": ("Llama", rope("linear", factor=4.0)),
    "mistral": ("Mistral", {"sliding_window": None, "head_dim": 8}),
    "mixtral": ("Mixtral", {"num_local_experts": 4, "intermediate_size": 96}),
    "qwen2": ("Qwen2", {}),
    "qwen2 yarn": ("Qwen2", rope("yarn", factor=8.0, **SHORT)),
    "qwen3": ("Qwen3", {"head_dim": 32, **rope("yarn", factor=8.0, attention_factor=0.9, **SHORT)}),
    "qwen3 moe": (
        "Qwen3Moe",
        {"num_experts": 4, "num_experts_per_tok": 2, "moe_intermediate_size": 32, "norm_topk_prob": True},
    ),
    "gemma3": (
        "Gemma3Text",
        {
            "sliding_window": 8,
            "layer_types": [SLIDING, FULL],
            "rope_parameters": GEMMA_ROPE,
            "query_pre_attn_scalar": 9,
        },
    ),
    "gemma3 irregular": (
        "Gemma3Text",
        {"sliding_window": 8, "layer_types": [FULL, SLIDING], "final_logit_softcapping": 2.0},
    ),
    "gemma4": ("Gemma4Text", tiny.GEMMA4 | {"layers": 4, "layer_types": [SLIDING, FULL] * 2, **tiny.GEMMA4_SMALL}),
    "gemma4 moe": ("Gemma4Text", tiny.GEMMA4 | tiny.GEMMA4_LARGE),
    "qwen3.5": ("Qwen3_5Text", tiny.QWEN35),
    "qwen3.5 moe": ("Qwen3_5MoeText", tiny.QWEN35 | tiny.QWEN35_EXPERTS | {"layer_types": [FULL, "linear_attention"]}),
    "gpt2": ("GPT2", {"n_inner": 96, "bos_token_id": 1, "eos_token_id": 2}),
    "phi3": ("Phi3", {}),
    "phi3 long": ("Phi3", {"partial_rotary_factor": 0.5, **LONGROPE, **SHORT}),
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.gguf"


def export(model, weights, path):
    qadmm.export_gguf(model, weights, tiny.tokenizer("qwen"), path)


@needs_llama_cpp
@pytest.mark.parametrize("name", MODELS)
def test_llama_cpp_gives_the_models_logits(name, path):
    """Float weights leave only the float16 cache as a cause of error. Block types add 8-bit activations.

    Near a tie, either may route a token to another expert, so the bounds are on most tokens and not on all.
    """
    family, settings = MODELS[name]
    model = tiny.model(family, **settings)
    export(model, {}, path)
    assert tiny.logit_errors(model, path).quantile(0.8) < 0.01
    export(model, tiny.rounded(model, tiny.without_routers(model, "q4_0")), path)
    assert tiny.logit_errors(model, path).median() < 0.06


@needs_llama_cpp
@pytest.mark.parametrize("grid", BLOCK_NAMES)
def test_llama_cpp_runs_every_block_type(grid, path):
    model = tiny.model(width=256, layers=1, tie_word_embeddings=True)
    export(model, tiny.rounded(model, grid), path)
    assert tiny.logit_errors(model, path, 12).max() < 0.05


@needs_llama_cpp
@pytest.mark.parametrize(("family", "text_family"), [("Gemma3", "Gemma3Text"), ("Mistral3", "Mistral")])
def test_the_text_model_inside_one_with_vision(family, text_family, path):
    text = tiny.model(text_family, sliding_window=8 if family == "Gemma3" else None).config
    vision = {
        "hidden_size": 8,
        "intermediate_size": 8,
        "num_hidden_layers": 1,
        "num_attention_heads": 1,
        "image_size": 32,
    }
    config = getattr(transformers, f"{family}Config")(text_config=text, vision_config=vision, mm_tokens_per_image=4)
    model = tiny.randomized(getattr(transformers, f"{family}ForConditionalGeneration")(config))
    with pytest.warns(UserWarning, match="cannot carry model.vision_tower, model.multi_modal_projector"):
        export(model, {}, path)
    assert tiny.logit_errors(model, path).max() < 0.01


def test_the_file_holds_exactly_the_calibrated_values(path):
    model = tiny.model("Qwen3", intermediate_size=256, layers=1).bfloat16()
    with pytest.warns(UserWarning, match="q4_0"):
        weights = qadmm.calibrate(model, [torch.randint(700, (4, 32))], {"model.layers": "q3_k"}, progress=False)
    export(model, weights, path)
    reader = gguf.GGUFReader(path)
    tensors = {tensor.name: tensor for tensor in reader.tensors}
    for name, ours, kind in [("ffn_down", "mlp.down_proj", "Q3_K"), ("attn_q", "self_attn.q_proj", "Q4_0")]:
        tensor = tensors[f"blk.0.{name}.weight"]
        assert tensor.tensor_type.name == kind
        values = torch.from_numpy(gguf.dequantize(tensor.data, tensor.tensor_type))
        assert torch.equal(values, weights[f"model.layers.0.{ours}.weight"].dequantize())
    assert [tensors[f"{name}.weight"].tensor_type.name for name in ("output", "output_norm")] == ["BF16", "F32"]
    assert reader.fields["general.file_type"].contents() == gguf.LlamaFileType.MOSTLY_Q4_0


def test_an_offloaded_or_compiled_model_gives_the_same_file(path, tmp_path):
    model = tiny.model(tie_word_embeddings=True)
    weights = tiny.rounded(model, {"*.mlp": "q8_0", "*.embed_tokens": "q4_0"})
    export(model, weights, path)
    export(torch.compile(model), weights, tmp_path / "compiled.gguf")
    export(accelerate.cpu_offload(model, "cpu"), weights, tmp_path / "offloaded.gguf")
    assert path.read_bytes() == (tmp_path / "compiled.gguf").read_bytes() == (tmp_path / "offloaded.gguf").read_bytes()


def test_a_packed_model_brings_its_codes(path, tmp_path):
    model = tiny.model(tie_word_embeddings=True)
    weights = tiny.rounded(model, "q4_1")
    export(model, weights, path)
    qadmm.save(model, weights, tmp_path / "packed.safetensors")
    packed = qadmm.load(tiny.model(tie_word_embeddings=True), tmp_path / "packed.safetensors", packed=True)
    export(packed, {}, tmp_path / "again.gguf")
    assert (tmp_path / "again.gguf").read_bytes() == path.read_bytes()


def test_a_source_file_gives_its_tokenizer_and_rope(path, tmp_path):
    model = tiny.model(**MODELS["llama 3"][1])
    export(model, {}, path)
    model.config.rope_parameters = rope("default")["rope_parameters"]
    qadmm.export_gguf(model, {}, path, tmp_path / "again.gguf")
    first, second = gguf.GGUFReader(path), gguf.GGUFReader(tmp_path / "again.gguf")
    assert {k: f.contents() for k, f in first.fields.items()} == {k: f.contents() for k, f in second.fields.items()}
    assert all((a.data == b.data).all() for a, b in zip(first.tensors, second.tensors, strict=True))
    with pytest.raises(QadmmError, match="another model's"):
        check_model(tiny.model(vocab_size=800), path)
    path.write_bytes(path.read_bytes()[:3000])
    with pytest.raises(QadmmError, match="damaged"):
        check_model(model, path)


@pytest.mark.parametrize(
    ("grid", "nearest"),
    [
        *[("binary", "q1_0"), ("ternary", "tq2_0"), ("int2", "q2_0"), ("int3", "q3_k"), ("int4", "q4_0")],
        *[("int4-zp", "q4_1"), ("int8", "q8_0"), (qadmm.Codebook(range(16)), "iq4_nl")],
    ],
)
def test_another_grid_is_refused_with_the_nearest_type(grid, nearest):
    with pytest.raises(QadmmError, match=f"nearest that it can is '{nearest}'"):
        check_grid(grid)
    check_grid(nearest)


@pytest.mark.parametrize(
    ("config", "message"),
    [
        (lambda: transformers.GraniteConfig(), "'granite' model needs a template"),
        (lambda: transformers.GPT2Config(activation_function="relu"), "activation_function"),
        (lambda: transformers.Qwen3_5TextConfig(linear_value_head_dim=64), "linear_key_head_dim"),
        (lambda: transformers.LlamaConfig(hidden_act="gelu"), "hidden_act"),
        (lambda: transformers.Qwen3MoeConfig(norm_topk_prob=False), "norm_topk_prob"),
        (lambda: transformers.Qwen2Config(**rope("yarn", factor=1024.0, beta_fast=8.0, **SHORT)), "beta_fast"),
        (lambda: transformers.LlamaConfig(vocab_size=300), "another model's"),
    ],
)
def test_what_llama_cpp_would_get_wrong_is_refused_from_the_config(config, message):
    with pytest.raises(QadmmError, match=message):
        check_model(config(), tiny.tokenizer("qwen"))


def test_a_window_that_llama_cpp_ignores_is_announced():
    with pytest.warns(UserWarning, match="first 4096 tokens"):
        check_model(transformers.MistralConfig(), tiny.tokenizer("qwen"))


def test_activation_ranges_are_not_dropped(path):
    model, batches = tiny.model(), [torch.randint(9, (2, 8))]
    weights = qadmm.calibrate(model, batches, {"*.0.*.q_proj": "q8_0"}, activations="int8", quick=True, progress=False)
    with pytest.raises(QadmmError, match=r"activation ranges of model\.layers\.0\.self_attn\.q_proj"):
        export(model, dict(weights), path)


def test_a_refused_export_leaves_the_old_file(path):
    path.write_bytes(b"old")
    model = tiny.model()
    with pytest.raises(QadmmError, match=r"'int4' of model\.embed_tokens\.weight.*'q4_0'"):
        export(model, tiny.rounded(model, "int4"), path)
    weights = tiny.rounded(model, "q4_0")
    with pytest.raises(QadmmError, match="no output layer"):
        export(model.model, {}, path)
    with pytest.raises(QadmmError, match="Linear is none"):
        export(model.lm_head, {}, path)
    model.model.norm.weight.data[0] = torch.nan
    with pytest.raises(QadmmError, match="Non-finite"):
        export(model, weights, path)
    model.lm_head.weight.data += 0.01
    with pytest.raises(QadmmError, match="no longer matches"):
        export(model, weights, path)
    del model.model.layers[1]
    with pytest.raises(QadmmError, match="its config says"):
        export(model, {}, path)
    model.model.layers[0].adapter = torch.nn.Linear(2, 2)
    with pytest.raises(QadmmError, match="no place for"):
        export(model, {}, path)
    assert [file.read_bytes() for file in path.parent.iterdir()] == [b"old"]
