"""What `qadmm quantize` takes as a model, and what it makes of it."""

import json

import pytest
import safetensors.torch
import torch
import transformers

import qadmm
from benchmarks.architectures import tiny
from qadmm.recipes.language import gguf_input, models
from qadmm.recipes.language.destinations import DESTINATIONS, default_format
from qadmm.recipes.language.kinds import identify
from qadmm.recipes.language.source import Source
from tests.pretrained import TOKENS, language_model, logits, model_folder, rounded, tokenizer

CPU = torch.device("cpu")


def load(path, offload_folder=None):
    source = Source.open(path)
    return models.load_model(source, models.empty_model(source, torch.float32), CPU, offload_folder)


def edit(folder, **fields):
    (folder / "config.json").write_text(json.dumps(json.loads((folder / "config.json").read_text()) | fields))


@pytest.mark.parametrize(
    ("kind", "stored", "options", "task", "loaded"),
    [
        ("llama", None, {}, "causal-lm", "LlamaForCausalLM"),
        ("llama", "LLaMAForCausalLM", {}, "causal-lm", "LlamaForCausalLM"),
        ("gpt2", "GPT2Model", {}, "causal-lm", "GPT2LMHeadModel"),
        ("qwen3", "Qwen3Model", {"has_head": False}, "embedding", None),
        ("qwen3", "Qwen3ForCausalLM", {"pools": True}, "causal-lm", None),
        ("qwen3", "Qwen3ForCausalLM", {"pools": True, "has_head": False}, "embedding", "Qwen3Model"),
        ("gemma3_text", "Gemma3TextModel", {"pools": True}, "embedding", None),
        ("qwen3_5", "Qwen3_5ForConditionalGeneration", {}, "causal-lm", None),
        ("mistral3", "Mistral3ForConditionalGeneration", {}, "causal-lm", None),
        ("qwen2_audio", "Qwen2AudioForConditionalGeneration", {}, "causal-lm", None),
        ("bert", None, {}, "masked-lm", "BertForMaskedLM"),
        ("bert", "BertLMHeadModel", {}, None, None),  # without is_decoder it sees later tokens
        ("xlm", "XLMWithLMHeadModel", {}, "masked-lm", None),
        ("xlnet", "XLNetLMHeadModel", {}, None, None),
        ("bert", "BertModel", {}, "embedding", None),
        ("roberta", "RobertaForMaskedLM", {"pools": True}, "embedding", "RobertaModel"),
        ("bert", "BertForTokenClassification", {}, "token-classification", None),
        ("llama", "LlamaForSequenceClassification", {}, "sequence-classification", None),
        ("bart", "BartForConditionalGeneration", {}, "seq2seq", None),
        ("t5", "T5EncoderModel", {"pools": True}, "embedding", None),
        ("whisper", "WhisperForConditionalGeneration", {}, "speech-seq2seq", None),
        ("wav2vec2", "Wav2Vec2ForCTC", {}, "speech-ctc", None),
        ("deit", "DeiTForImageClassificationWithTeacher", {}, "image-classification", None),
        ("bert", "BertForQuestionAnswering", {}, None, None),
        ("clip", "CLIPModel", {}, None, None),
        ("vit", "ViTModel", {}, None, None),
    ],
)
def test_the_task_is_that_of_the_stored_class(kind, stored, options, task, loaded):
    config = transformers.AutoConfig.for_model(kind, architectures=stored and [stored])
    options = {"pools": False, "has_head": True, "subject": "It"} | options
    if task is None:
        with pytest.raises(qadmm.QadmmError, match=f"It holds a {stored} .* no causal language model"):
            identify(config, **options)
    else:
        assert identify(config, **options) == (task, getattr(transformers, loaded or stored))


def test_a_model_of_images_needs_its_processor_and_no_tokenizer(tmp_path):
    sizes = {
        "hidden_size": 8,
        "intermediate_size": 8,
        "num_hidden_layers": 1,
        "num_attention_heads": 1,
        "image_size": 16,
    }
    transformers.ViTForImageClassification(transformers.ViTConfig(**sizes)).save_pretrained(tmp_path)
    with pytest.raises(qadmm.QadmmError, match="has no processor"):
        Source.open(tmp_path)
    transformers.ViTImageProcessor(size=16).save_pretrained(tmp_path)
    source = Source.open(tmp_path)
    assert source.tokenizer is None and source.processor.size["height"] == 16 and default_format(source) == "onnx"
    with pytest.raises(qadmm.QadmmError, match=r"ViTForImageClassification\. Give --format onnx"):
        DESTINATIONS["gguf"](source).check_source()


def test_the_embedder_is_that_of_sentence_transformers(tmp_path):
    library = pytest.importorskip("sentence_transformers")
    from sentence_transformers.sentence_transformer.modules import Dense, Normalize, Pooling, Transformer

    tiny.save(tiny.tiny_model("bert", "embedder"), tmp_path / "bare")
    modules = [Transformer(str(tmp_path / "bare")), Pooling(64, "max"), Dense(64, 16), Normalize()]
    library.SentenceTransformer(modules=modules, device="cpu").save(str(tmp_path / "chain"), create_model_card=False)
    texts = ["a cat", "the dogs ran by"]
    for folder in (tmp_path / "bare", tmp_path / "chain"):
        source = Source.open(folder)
        batch = source.tokenizer(texts, padding=True, return_tensors="pt")
        given = models.embedder(source)(load(folder)(**batch).last_hidden_state, batch["attention_mask"])
        wanted = library.SentenceTransformer(str(folder), device="cpu").encode(texts, convert_to_tensor=True)
        torch.testing.assert_close(given, wanted)
        assert given.requires_grad


def test_weights_that_the_config_leaves_unused_are_named(tmp_path, capsys):
    edit(model_folder(tmp_path, num_hidden_layers=2), num_hidden_layers=1)
    load(tmp_path)
    assert "holds model.layers.1." in capsys.readouterr().err


def test_an_fp8_checkpoint_is_loaded_with_its_scales(tmp_path):
    model = load(model_folder(tmp_path / "source"))
    tensors = dict(model.state_dict())
    for name in [name for name in tensors if name.endswith("_proj.weight")]:
        scales = (1 + torch.rand(tensors[name].shape[0] // 32, tensors[name].shape[1] // 32)) / 64
        spread = scales.repeat_interleave(32, 0).repeat_interleave(32, 1)
        codes = (tensors[name] / spread).to(torch.float8_e4m3fn)
        tensors[name].copy_(codes.float() * spread)
        tensors |= {name: codes, f"{name}_scale_inv": scales}
    safetensors.torch.save_file(tensors, tmp_path / "source/model.safetensors", {"format": "pt"})
    with pytest.raises(qadmm.QadmmError, match="holds FP8 tensors"):
        Source.open(tmp_path / "source")
    edit(tmp_path / "source", quantization_config={"quant_method": "compressed-tensors", "format": "float-quantized"})
    with pytest.raises(qadmm.QadmmError, match="quantized already, to FP8 by compressed-tensors"):
        Source.open(tmp_path / "source")
    edit(tmp_path / "source", quantization_config={"quant_method": "fp8", "weight_block_size": [32, 32]})
    loaded = load(tmp_path / "source")
    torch.testing.assert_close(logits(loaded), logits(model))
    qadmm.export_compressed_tensors(loaded, rounded(loaded, {"*_proj": "int4"}, 32), tmp_path / "out")
    torch.testing.assert_close(
        logits(transformers.AutoModelForCausalLM.from_pretrained(tmp_path / "out")), logits(loaded)
    )


def test_an_mxfp4_checkpoint_is_loaded_with_its_scales(tmp_path):
    model = tiny.tiny_model("gpt_oss", num_hidden_layers=1, layer_types=["full_attention"])
    tensors, levels = dict(model.state_dict()), torch.tensor([0, 0.5, 1, 1.5, 2, 3, 4, 6])
    for name in [name for name in tensors if name.endswith(("experts.gate_up_proj", "experts.down_proj"))]:
        rows = tensors.pop(name).transpose(1, 2)
        codes = torch.randint(16, (*rows.shape[:2], rows.shape[2] // 32, 32), dtype=torch.uint8)
        exponents = torch.randint(120, 123, codes.shape[:3], dtype=torch.uint8)
        rows.copy_((torch.cat([levels, -levels])[codes.long()] * 2 ** (exponents[..., None] - 127.0)).flatten(2))
        tensors |= {f"{name}_blocks": codes[..., ::2] | codes[..., 1::2] << 4, f"{name}_scales": exponents}
    tiny.save(model, tmp_path)
    safetensors.torch.save_file(tensors, tmp_path / "model.safetensors", {"format": "pt"})
    edit(tmp_path, quantization_config={"quant_method": "mxfp4"})
    torch.testing.assert_close(logits(load(tmp_path)), logits(model))


LLAMA3 = {"rope_type": "llama3", "factor": 8.0, "low_freq_factor": 1.0, "high_freq_factor": 4.0}
SHORT = {"original_max_position_embeddings": 64, "rope_theta": 1e4}
LONGROPE = {"rope_type": "longrope", "short_factor": [1.5] * 16, "long_factor": [4.0] * 16}
GEMMA = {"full_attention": {"rope_type": "linear", "factor": 8.0, "rope_theta": 500.0}}
GEMMA["sliding_attention"] = {"rope_type": "default", "rope_theta": 50.0}
GEMMA_LAYERS = {"num_hidden_layers": 2, "layer_types": ["sliding_attention", "full_attention"], "sliding_window": 4}


@pytest.mark.parametrize(
    ("family", "settings", "kind"),
    [
        ("llama", {"rope_parameters": LLAMA3 | SHORT, "attention_bias": True}, "llama3"),
        ("llama", {"rope_parameters": LLAMA3 | SHORT | {"high_freq_factor": 1.5}}, "longrope"),  # too few points
        ("qwen3", {"rope_parameters": {"rope_type": "yarn", "factor": 4.0} | SHORT}, "yarn"),
        ("phi3", {"rope_parameters": LONGROPE | SHORT, "original_max_position_embeddings": 64}, "longrope"),
        ("gemma3_text", {"rope_parameters": GEMMA, "query_pre_attn_scalar": 8} | GEMMA_LAYERS, None),
    ],
)
def test_a_gguf_file_is_loaded_with_its_rope_and_its_attention_scale(family, settings, kind, tmp_path):
    model = language_model(family, max_position_embeddings=256, **settings)
    qadmm.export_gguf(model, {}, tokenizer(), tmp_path / "model.gguf")
    loaded = load(tmp_path / "model.gguf")
    torch.testing.assert_close(logits(loaded), logits(model), atol=1e-4, rtol=1e-4)
    assert loaded.config.rope_parameters.get("rope_type") == kind
    if kind == "llama3":
        assert loaded.config.rope_parameters == model.config.rope_parameters


def test_a_gguf_file_of_gpt2_is_loaded_with_its_sizes(tmp_path):
    model = language_model("gpt2", n_inner=96)
    qadmm.export_gguf(model, {}, tokenizer(), tmp_path / "model.gguf")
    torch.testing.assert_close(logits(load(tmp_path / "model.gguf")), logits(model))


def test_a_gguf_file_that_is_cut_or_misread_is_refused(tmp_path):
    pytest.importorskip("xllamacpp")
    path = tmp_path / "model.gguf"
    qadmm.export_gguf(language_model(), {}, tokenizer(), path)
    model = load(path)
    gguf_input.check_same_model(model, path)
    model.model.layers[0].self_attn.scaling *= 8
    with pytest.raises(qadmm.QadmmError, match=r"differ from llama\.cpp's"):
        gguf_input.check_same_model(model, path)
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(qadmm.QadmmError, match="truncated"):
        Source.open(path)


@pytest.mark.parametrize("family", ["llama", "mixtral"])
@pytest.mark.parametrize("kind", ["compressed-tensors", "qadmm"])
def test_a_result_that_does_not_fit_is_opened_a_block_at_a_time(family, kind, tmp_path):
    model = load(model_folder(tmp_path / "source", family, num_hidden_layers=2))
    destination = DESTINATIONS[kind](Source.open(tmp_path / "source"))
    destination.write(model, rounded(model, {"*_proj": "int4", "lm_head": "int8"}, 32), tmp_path / "out")
    with destination.reopen(tmp_path / "out", CPU, torch.float32, tmp_path / "away") as opened:
        error = (opened(input_ids=TOKENS).logits - logits(model)).norm(dim=-1) / logits(model).norm(dim=-1)
        assert error.median() < (0.03 if opened.rounds else 1e-5)
        if kind != "qadmm":
            assert all(one.is_meta for one in opened.model.model.layers.parameters())
            assert not hasattr(opened.model.model.layers[0].self_attn.q_proj, "weight")
