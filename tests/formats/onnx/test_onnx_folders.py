"""Folders of ONNX files, in onnxruntime, against the transformers models that they came from."""

import json
import warnings

import pytest
import torch

import qadmm
from benchmarks.architectures import tiny
from qadmm.activations import install
from qadmm.formats.onnx import export_onnx_folder, onnx_settings, open_onnx_folder
from qadmm.integrations.pretrained import save_packed
from qadmm.model import select
from qadmm.weights.ranges import ActivationRange, as_activation_grid
from tests.deployment import error, finalized, gpt2
from tests.formats.onnx.files import Runtime, onnx

transformers = pytest.importorskip("transformers")
pytestmark = [
    pytest.mark.filterwarnings("error::UserWarning:tests"),
    pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning"),
]

SIZES = {"hidden_size": 32, "intermediate_size": 48, "num_hidden_layers": 1, "num_attention_heads": 2}


def rounded(model, grid="int8"):
    """Put the model on the grids of `onnx_settings` by plain rounding, and return its weights."""
    grids, activations = onnx_settings(model, grid)
    layers = {
        name: ActivationRange(as_activation_grid(activations[one.name]))
        for one in select(model, grids)
        for name, module in model.named_modules()
        if one.name in (activations or ()) and isinstance(module, torch.nn.Linear) and module.weight is one.parameter
    }
    install(model, layers)
    return finalized(model, grids)


def padded(rows, length, left=False):
    mask = (torch.arange(length) < torch.arange(length, length - rows, -1)[:, None]).long()
    return {"input_ids": torch.randint(3, 30, (rows, length)), "attention_mask": mask.flip(1) if left else mask}


def metadata(path):
    return {item.key: json.loads(item.value) for item in onnx.load(path).metadata_props}


def test_an_embedder_keeps_its_modules_and_its_tokenizers_names(tmp_path):
    sentences = pytest.importorskip("sentence_transformers")
    modules = pytest.importorskip("sentence_transformers.sentence_transformer.modules")
    words = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", *"abc"]
    tokenizer = transformers.BertTokenizer(vocab={word: index for index, word in enumerate(words)})
    tokenizer.save_pretrained(source := tmp_path / "source")
    transformers.BertModel(transformers.BertConfig(vocab_size=40, **SIZES)).save_pretrained(source)
    parts = [modules.Transformer(str(source)), modules.Pooling(32, "cls"), modules.Normalize()]
    model, folder = sentences.SentenceTransformer(modules=parts, device="cpu"), tmp_path / "out"
    weights, bert = rounded(model), parts[0].auto_model
    folder.mkdir()
    (folder / "encoder_model.onnx").write_text("of an earlier export")
    export_onnx_folder(model, weights, tokenizer(["a b"], return_tensors="pt"), folder)
    files = {str(path.relative_to(folder)) for path in folder.rglob("*")}
    assert {"config.json", "modules.json", "1_Pooling/config.json", "tokenizer.json"} <= files
    assert [name for name in files if name.endswith((".onnx", ".safetensors"))] == ["model.onnx"]
    runtime, texts = Runtime(folder / "model.onnx"), ["a", "c b a b c a", "b b"]
    batch = tokenizer(texts, padding=True, return_tensors="pt")
    assert {item.name: item.shape for item in runtime.session.get_inputs()} == {
        name: ["batch_size", "sequence_length"] for name in batch
    }
    assert [item.name for item in runtime.session.get_outputs()] == ["last_hidden_state"]
    assert runtime.nodes["MatMulIntegerToFloat"] == 6
    assert not any(runtime.nodes[kind] for kind in ("SkipLayerNormalization", "IsNaN", "Erf"))
    opened = open_onnx_folder(folder)
    states = opened(**batch).last_hidden_state
    assert error(states, bert(**batch).last_hidden_state) < 1e-3
    alone = opened(input_ids=batch["input_ids"][:1, :3]).last_hidden_state
    assert error(alone, states[:1, :3]) < 1e-3


def test_an_image_classifier_carries_its_classes_and_preprocessing(tmp_path):
    labels = dict(enumerate(["zebra", "Öl", *"abcdefghij"]))
    config = transformers.ViTConfig(image_size=16, patch_size=8, id2label=labels, **SIZES)
    model = transformers.ViTForImageClassification(config)
    processor = transformers.ViTImageProcessor(size={"height": 16, "width": 16}, image_mean=[0.1, 0.2, 0.3])
    weights, images = rounded(model, "int4"), torch.randn(3, 3, 16, 16)
    grids = {name: weight.grid.name for name, weight in weights.items()}
    assert (grids.pop("vit.embeddings.position_embeddings"), grids.pop("classifier.weight")) == ("int8", "int7")
    assert sorted(grids.values()) == ["int4"] * 6 + ["int8"]
    example = {"pixel_values": images[:1], "labels": torch.zeros(1, 12)}
    export_onnx_folder(model, weights, example, tmp_path, processor=processor)
    assert error(open_onnx_folder(tmp_path)(pixel_values=images).logits, model(images).logits) < 5e-3
    about = metadata(tmp_path / "model.onnx")
    assert about["class_names"] == list(labels.values()) and about["preprocessing"]["image_mean"] == [0.1, 0.2, 0.3]
    with pytest.raises(qadmm.QadmmError, match="needs the input pixel_values"):
        open_onnx_folder(tmp_path)(input_ids=torch.ones(1, 2))


def t5():
    sizes = {"d_model": 32, "d_kv": 16, "d_ff": 48, "num_layers": 1, "num_heads": 2}
    config = transformers.T5Config(vocab_size=40, decoder_start_token_id=0, initializer_factor=3.0, **sizes)
    return transformers.T5ForConditionalGeneration(config), padded(2, 4), padded(3, 7)


def whisper():
    sizes = {"encoder_layers": 1, "decoder_layers": 2, "encoder_attention_heads": 2, "decoder_attention_heads": 2}
    sizes |= {"encoder_ffn_dim": 48, "decoder_ffn_dim": 48}
    tokens = {"pad_token_id": 0, "bos_token_id": 1, "eos_token_id": 2, "decoder_start_token_id": 1}
    config = transformers.WhisperConfig(
        vocab_size=40, num_mel_bins=8, d_model=32, max_source_positions=6, init_std=0.3, **sizes, **tokens
    )
    config.begin_suppress_tokens = None
    example = {"input_features": torch.randn(1, 8, 12), "attention_mask": torch.ones(1, 12)}
    return transformers.WhisperForConditionalGeneration(config), example, {"input_features": torch.randn(3, 8, 12)}


@pytest.mark.parametrize(("build", "beams"), [(t5, 2), (whisper, 1)])
def test_an_encoder_decoder_generates_from_its_cache(tmp_path, build, beams):
    model, example, batch = build()
    weights = finalized(model, onnx_settings(model)[0]) if build is t5 else rounded(model)
    export_onnx_folder(model, weights, example, tmp_path, exact=build is t5)
    opened, options = open_onnx_folder(tmp_path), {"max_new_tokens": 6, "min_new_tokens": 6, "num_beams": beams}
    forced = batch | {"decoder_input_ids": torch.randint(3, 30, (3, 5))}
    assert error(opened(**forced).logits, model(**forced).logits) < (1e-4 if build is t5 else 0.02)
    options |= {"return_dict_in_generate": True, "output_logits": True}
    actual, expected = (torch.stack(one.generate(**batch, **options)["logits"]) for one in (opened, model))
    assert error(actual, expected) < (1e-4 if build is t5 else 0.02)

    decoder = onnx.load(tmp_path / "decoder_model_merged.onnx").graph
    layers = range(1 if build is t5 else 2)
    entries = [
        f"{layer}.{part}.{kind}" for layer in layers for part in ("decoder", "encoder") for kind in ("key", "value")
    ]
    assert [one.name for one in decoder.input][-len(entries) - 1 :] == [
        *(f"past_key_values.{entry}" for entry in entries),
        "use_cache_branch",
    ]
    assert [one.name for one in decoder.output] == ["logits", *(f"present.{entry}" for entry in entries)]
    assert {node.op_type for node in decoder.node if "encoder_hidden_states" in node.input} <= {"Shape"}


def test_a_causal_model_keeps_to_its_window_with_the_cache(tmp_path):
    config = transformers.MistralConfig(vocab_size=40, sliding_window=4, num_key_value_heads=1, pad_token_id=0, **SIZES)
    config.initializer_range = 0.3
    model, batch = transformers.MistralForCausalLM(config), padded(3, 6, left=True)
    export_onnx_folder(model, rounded(model, "int4"), batch, tmp_path, exact=True)
    options = {"max_new_tokens": 5, "min_new_tokens": 5, "return_dict_in_generate": True, "output_logits": True}
    actual, expected = (one.generate(**batch, **options) for one in (open_onnx_folder(tmp_path), model))
    assert error(torch.stack(actual.logits), torch.stack(expected.logits)) < 1e-4
    assert actual.cache.get_seq_length() == 10
    opened, cache = open_onnx_folder(tmp_path), transformers.DynamicCache()
    assert opened.generate(**batch, **options, use_cache=False).sequences.equal(expected.sequences)
    steps = [opened(input_ids=part, past_key_values=cache).logits for part in batch["input_ids"].split(4, 1)]
    assert error(torch.cat(steps, 1), model(batch["input_ids"]).logits) < 1e-4


def test_a_vision_tower_is_named_and_a_packed_model_is_not_replaced(tmp_path):
    model, example = tiny.tiny_model("gemma3", "vision-language"), padded(2, 4)
    with pytest.raises(UserWarning, match="cannot carry a vision"), warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        export_onnx_folder(model, {}, example, tmp_path)
    save_packed(model, {}, tmp_path)
    with pytest.raises(qadmm.QadmmError, match="would destroy"):
        export_onnx_folder(model, {}, example, tmp_path)


def test_settings_for_other_models():
    def names(model, *arguments):
        grids, activations = onnx_settings(model, *arguments)
        return {(grid.name, size) for grid, size in grids.values()}, activations and set(activations.values())

    cnn = torch.nn.Sequential(torch.nn.Conv2d(8, 8, 3), torch.nn.Linear(8, 4))
    assert names(cnn) == ({("int8", None), ("int7", None)}, {"int8"})
    assert names(torch.nn.Sequential(cnn[0], torch.nn.Conv2d(8, 8, 1), torch.nn.Linear(99, 99))) == names(cnn)
    assert names(cnn[1], "int4", 64) == ({("int4", 64)}, None)
    assert names(gpt2(), "int4") == ({("int4", 32), ("int8", None)}, None)
    attention = torch.nn.TransformerEncoderLayer(8, 2, 8)
    assert list(onnx_settings(attention)[1]) == ["linear1.weight", "linear2.weight"]


def test_bad_input_leaves_the_folder_alone(tmp_path):
    model = gpt2()
    for example, message in [(torch.ones(2, 3), "not Tensor"), ({"input_ids": [[1, 2]]}, "return_tensors")]:
        with pytest.raises(qadmm.QadmmError, match=message):
            export_onnx_folder(model, {}, example, tmp_path)
    with pytest.raises(qadmm.QadmmError, match="holds neither"):
        open_onnx_folder(tmp_path)
    assert not list(tmp_path.iterdir())
    (tmp_path / "model.onnx").write_text("damaged")
    with pytest.raises(qadmm.QadmmError, match="cannot open"):
        open_onnx_folder(tmp_path)
