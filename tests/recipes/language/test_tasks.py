"""`qadmm quantize` for the tasks other than language modelling, and the figures of their reports."""

import random
from pathlib import Path

import numpy as np
import onnxruntime
import pytest
import soundfile
import torch
import transformers
from torch.distributions import Categorical, kl_divergence
from torch.nn import functional as F

from qadmm.recipes.language import job
from qadmm.recipes.language.tasks.distributions import Distributions, log_probabilities
from tests.commands import write_images
from tests.recipes.language.running import edit, quantize, refusal, run, spy

WORDS = [f"w{index}" for index in range(59)]
SIZES = {"hidden_size": 32, "intermediate_size": 64, "num_hidden_layers": 1, "num_attention_heads": 2}
BERT = SIZES | {"vocab_size": 64, "initializer_range": 0.3}
SEQUENCES = {"vocab_size": 64, "d_model": 32, "pad_token_id": 0, "eos_token_id": 3, "decoder_start_token_id": 2}
WHISPER = {
    f"{side}_{key}": value
    for side in ("encoder", "decoder")
    for key, value in (("layers", 1), ("attention_heads", 2), ("ffn_dim", 32))
}
WHISPER |= {
    "num_mel_bins": 16,
    "max_source_positions": 50,
    "bos_token_id": 2,
    "begin_suppress_tokens": None,
    "init_std": 0.3,
}
CONVOLUTIONS = {"conv_dim": (16, 16), "conv_stride": (20, 16), "conv_kernel": (20, 16), "num_conv_pos_embeddings": 4}
MODELS = {
    "masked-lm": ("BertForMaskedLM", BERT, "lines.txt"),
    "sequence-classification": ("BertForSequenceClassification", BERT | {"num_labels": 3}, "lines.txt"),
    "ranking": ("BertForSequenceClassification", BERT | {"num_labels": 1}, "pairs.txt"),
    "token-classification": ("BertForTokenClassification", BERT | {"num_labels": 5}, "lines.txt"),
    "embedding": ("BertModel", BERT, "lines.txt"),
    "image-classification": ("ViTForImageClassification", SIZES | {"image_size": 8, "patch_size": 4}, "pictures"),
    "seq2seq": (
        "T5ForConditionalGeneration",
        SEQUENCES | {"d_kv": 16, "d_ff": 32, "num_layers": 1, "num_heads": 2},
        "lines.txt",
    ),
    "speech-seq2seq": ("WhisperForConditionalGeneration", SEQUENCES | WHISPER, "sounds"),
    "speech-ctc": ("Wav2Vec2ForCTC", BERT | CONVOLUTIONS | {"num_conv_pos_embedding_groups": 1}, "sounds"),
}
FEW = ["--examples", 16, "--set", "data.held_out_examples=12"]


@pytest.fixture(autouse=True)
def _data(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("qadmm.recipes.language.tasks.examples._NEW_TOKENS", 6)
    generator = random.Random(0)
    lines = [" ".join(generator.choices(WORDS, k=generator.randint(3, 12))) for _ in range(80)]
    Path("lines.txt").write_text("\n".join(lines))
    Path("pairs.txt").write_text("\n".join(map("\t".join, zip(lines[::2], lines[1::2], strict=True))))
    write_images("pictures", "a", "b", count=14)
    Path("sounds").mkdir()
    for index, noise in enumerate(np.random.default_rng(0).uniform(-0.5, 0.5, (28, 4000))):
        soundfile.write(f"sounds/{index}.wav", noise[: 2000 + 70 * index], 8000)


def checkpoint(task):
    """Save a tiny model of the task as "float". Returns it, and the name of its data."""
    name, settings, data = MODELS[task]
    kind = getattr(transformers, name)
    model = kind(kind.config_class(**settings)).eval()
    model.save_pretrained("float")
    tokens = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", *WORDS]
    tokenizer = transformers.BertTokenizer({token: index for index, token in enumerate(tokens)})
    processors = {
        "image-classification": lambda: transformers.ViTImageProcessor(size={"height": 8, "width": 8}),
        "speech-seq2seq": lambda: transformers.WhisperFeatureExtractor(16, chunk_length=1),
        "speech-ctc": transformers.Wav2Vec2FeatureExtractor,
    }
    for part in [tokenizer] * (data != "pictures") + [processors[task]()] if task in processors else [tokenizer]:
        part.save_pretrained("float")
    return model, data


@pytest.mark.parametrize("task", MODELS)
@torch.no_grad()
def test_each_task_is_reported_in_its_own_terms(task, monkeypatch):
    model, data = checkpoint(task)
    calls = spy(monkeypatch, job, "Evaluation")
    report = quantize("--format", "qadmm", "--grid", "int3", *FEW, data=data)
    assert (report["task"], report["calibration_examples"], report["held_out_examples"]) == (task, 16, 12)
    assert "perplexity" not in report["printed"] and "and in float" in report["printed"]
    opened, batches = type(model).from_pretrained("out/model"), calls[0].args[2]["your data"]
    assert opened.config.architectures == [type(model).__name__]
    wanted, given = (torch.cat([rows_of(task, one, batch) for batch in batches]) for one in (model, opened))
    if task == "embedding":
        assert report["cosine"] == pytest.approx(F.cosine_similarity(wanted, given).mean().item(), abs=1e-5)
        nearest = [torch.cdist(*[F.normalize(one)] * 2).argsort(1)[:, 1:4].tolist() for one in (wanted, given)]
        assert report["neighbours"] == pytest.approx(sum(len({*a} & {*b}) for a, b in zip(*nearest, strict=True)) / 36)
    else:
        expected = kl_divergence(Categorical(logits=wanted.double()), Categorical(logits=given.double())).mean().item()
        assert report["kl"] == pytest.approx(expected, rel=0.02, abs=1e-7) and expected > 0
    if task == "ranking":
        pairs = [(a, b) for a in range(12) for b in range(a)]
        same = sum(bool((wanted[a, 1] > wanted[b, 1]) == (given[a, 1] > given[b, 1])) for a, b in pairs)
        assert report["same_order"] == pytest.approx(same / len(pairs)) and batches[0]["token_type_ids"].any()
    assert ("same_words" in report) == task.endswith("seq2seq")


def test_an_encoder_goes_to_onnx_by_default_and_is_scored_there(monkeypatch):
    task = "embedding"
    model, data = checkpoint(task)
    calls = spy(monkeypatch, job, "Evaluation")
    report = quantize(*FEW, data=data)
    session = onnxruntime.InferenceSession("out/model/model.onnx")

    def opened(**batch):
        return [torch.from_numpy(session.run(None, {name: x.numpy() for name, x in batch.items()})[0])]

    batches = calls[0].args[2]["your data"]
    wanted, given = (torch.cat([rows_of(task, one, batch) for batch in batches]) for one in (model, opened))
    assert 1 - report["cosine"] == pytest.approx(1 - F.cosine_similarity(wanted, given).mean().item(), rel=0.02)
    assert report["engine"] == "onnxruntime" and report["milliseconds"]["float"].keys() == {"1", "8"}


@pytest.mark.parametrize("task", ["speech-ctc", "speech-seq2seq"])
def test_a_model_in_half_precision_gets_its_inputs_in_that(task):
    _, data = checkpoint(task)
    few = ["--examples", 4, "--set", "data.held_out_examples=2"]
    assert quantize("--format", "qadmm", "--grid", "int8", "--set", "precision=float16", *few, data=data)["kl"] < 0.05


def test_a_decoder_that_classifies_gets_no_padding_that_it_does_not_know():
    checkpoint("sequence-classification")
    transformers.LlamaForSequenceClassification(transformers.LlamaConfig(**BERT)).save_pretrained("float")
    report = quantize("--format", "qadmm", *FEW, data="lines.txt")
    assert report["milliseconds"]["float"].keys() == {"1"}


def test_unknown_tokens_are_a_share_of_all_that_is_drawn_without_its_padding(monkeypatch):
    checkpoint("embedding")
    edit("float/tokenizer_config.json", pad_token="[UNK]")
    calls = spy(monkeypatch, job, "Evaluation", stop=True)
    Path("some.txt").write_text("w1 w2 strange\n" * 100 + "w1 " * 60)
    run("--format", "qadmm", *FEW, "--steps", 10, data="some.txt")
    assert calls
    Path("most.txt").write_text("all of these are strange\n" * 100)
    assert "less than half" in refusal("--format", "qadmm", "--overwrite", data="most.txt")


def rows_of(task, model, batch):
    """The outputs that count, worked out one example at a time."""
    rows = []
    for index, output in enumerate(model(**batch)[0]):
        mask = batch.get("decoder_attention_mask", batch.get("attention_mask"))
        length = None if mask is None else int(mask[index].sum())
        if task == "masked-lm":
            rows += output[batch["input_ids"][index] == 4]
        elif task == "embedding":
            rows.append(output[:length].mean(0))
        elif output.dim() == 2:
            rows += output[: length - 1 if task.endswith("seq2seq") else length]
        else:
            rows.append(F.pad(output, (1, 0)) if task == "ranking" else output)
    return torch.stack(rows)


@pytest.mark.parametrize(
    ("task", "data", "message"),
    [
        ("embedding", None, "needs --data"),
        ("embedding", "pictures", "text"),
        ("ranking", "lines.txt", "pairs of texts"),
        ("image-classification", "lines.txt", "image"),
        ("speech-ctc", "pictures", "audio"),
        ("image-classification", "pictures/a", "at least 16"),
    ],
)
def test_data_of_the_wrong_kind_is_refused(task, data, message):
    checkpoint(task)
    assert message in refusal("--format", "qadmm", data=data) and not Path("out").exists()


@pytest.mark.parametrize("noise", [0.02, 1.0])
@pytest.mark.parametrize("spread", [1.5, 4.0])
def test_the_kl_from_a_stored_part_of_a_large_vocabulary_is_that_of_the_whole(noise, spread):
    generator = torch.Generator().manual_seed(0)
    logits, errors = torch.randn(2, 200, 5000, generator=generator)
    logits = spread * logits
    logits[:, :100] = -torch.inf
    other = logits + noise * errors
    exact = kl_divergence(Categorical(logits=logits.double()), Categorical(logits=other.double()))
    stored = Distributions.of(log_probabilities(logits))
    found = stored.divergence(log_probabilities(other))
    assert found.mean().item() == pytest.approx(exact.mean().item(), rel=0.015)
    assert torch.equal(stored.likeliest, logits.argmax(1)) and stored.values.shape[1] < 500
