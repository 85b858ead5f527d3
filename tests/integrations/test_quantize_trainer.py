"""`quantize_trainer` with each kind of trainer, and the warnings of a run that loses its model."""

import datasets
import peft
import pytest
import sentence_transformers
import torch
import transformers
import trl
from accelerate import state

import qadmm
from qadmm.integrations.transformers import QuantizerCallback, quantize_trainer
from tests.docs.pages import blocks
from tests.networks import assert_same
from tests.pretrained import TOKENS, language_model, model_folder, sentences, tokenizer

ROWS = torch.randint(2, 96, (16, 8), generator=torch.Generator().manual_seed(0))
DATA = [{"input_ids": row, "labels": row} for row in ROWS]
QUIET = {"max_steps": 6, "use_cpu": True, "disable_tqdm": True, "learning_rate": 3e-3, "per_device_train_batch_size": 4}
BERT = {"vocab_size": 96, "hidden_size": 32, "num_hidden_layers": 1, "num_attention_heads": 2, "intermediate_size": 32}


@pytest.fixture(autouse=True)
def _fresh():
    torch.manual_seed(0)
    yield
    state.AcceleratorState._reset_state(reset_partial_state=True)
    state.GradientState._reset_state()


def causal_trainer(folder, lora=False, **settings):
    torch.manual_seed(0)
    model = language_model(intermediate_size=32)
    if lora:
        model = peft.get_peft_model(model, peft.LoraConfig(target_modules="all-linear", task_type="CAUSAL_LM"))
    arguments = transformers.TrainingArguments(folder, **QUIET | settings)
    return transformers.Trainer(model, arguments, train_dataset=DATA, eval_dataset=DATA[:4])


def assert_packed(loaded, model, **inputs):
    assert qadmm.packed_layers(loaded) and not any("lora" in name for name in loaded.state_dict())
    ours, theirs = (one.eval()(input_ids=TOKENS, **inputs)[0] for one in (loaded, model))
    assert (ours - theirs).norm() < 0.03 * theirs.norm()  # the kernels round their inputs


@pytest.mark.parametrize("lora", [False, True])
def test_a_run_is_calibrated_saved_packed_and_resumed_exactly(lora, tmp_path):
    trainer = causal_trainer(tmp_path, lora, save_steps=1 if lora else 4)
    quantizing = quantize_trainer(trainer, "int3", group_size=32)
    with pytest.raises(qadmm.QadmmError, match="not quantized yet"):
        trainer.save_model()
    trainer.train()
    trainer.save_model()
    assert len(quantizing.weights.trained) == (7 if lora else 9) and not quantizing.weights.rounded
    assert_packed(transformers.AutoModelForCausalLM.from_pretrained(tmp_path), trainer.model)
    for step in (4, 5) if lora else (4,):  # LoRA calibrates at step 5
        resumed = causal_trainer(tmp_path / "again", lora)
        quantize_trainer(resumed, "int3", group_size=32)
        resumed.train(str(tmp_path / f"checkpoint-{step}"))
        assert_same(resumed.model, trainer.model.state_dict())


def test_the_best_model_of_a_lora_run_is_a_quantized_one(tmp_path):
    """The highest loss counts as the best here, so the float model of step 1 would win."""
    best = {"load_best_model_at_end": True, "metric_for_best_model": "loss", "greater_is_better": True}
    trainer = causal_trainer(tmp_path, True, eval_strategy="steps", eval_steps=1, save_steps=1, **best)
    quantizing = quantize_trainer(trainer, "int8", calibration=None, float_share=0.5)
    trainer.train()
    qadmm.save(trainer.model, quantizing.weights, tmp_path / "file")
    assert (tmp_path / "file").read_bytes() == (tmp_path / "checkpoint-3/qadmm.safetensors").read_bytes()
    assert trainer.evaluate()["eval_loss"] == trainer.state.best_metric


def test_seq2seq(tmp_path):
    sizes = {"d_model": 32, "d_ff": 32, "d_kv": 16, "num_layers": 1, "num_heads": 2, "decoder_start_token_id": 0}
    model = transformers.T5ForConditionalGeneration(transformers.T5Config(vocab_size=96, **sizes))
    trainer = transformers.Seq2SeqTrainer(
        model, transformers.Seq2SeqTrainingArguments(tmp_path, **QUIET), train_dataset=DATA
    )
    quantize_trainer(trainer, "int4", calibration=8)
    trainer.train()
    trainer.save_model()
    assert_packed(transformers.AutoModelForSeq2SeqLM.from_pretrained(tmp_path), model, decoder_input_ids=TOKENS)


def test_trl_with_its_own_peft_config(tmp_path):
    trainer = trl.SFTTrainer(
        language_model(intermediate_size=32),
        trl.SFTConfig(str(tmp_path), **QUIET, bf16=False),
        train_dataset=datasets.Dataset.from_dict({"text": sentences(8)}),
        processing_class=tokenizer(pad_token="<s>"),
        peft_config=peft.LoraConfig(target_modules="all-linear", task_type="CAUSAL_LM"),
    )
    quantizing = quantize_trainer(trainer, "int4")
    trainer.train()
    trainer.save_model(str(tmp_path / "out"))
    assert len(quantizing.weights.trained) == 7 and (tmp_path / "out/tokenizer.json").is_file()
    assert_packed(transformers.AutoModelForCausalLM.from_pretrained(tmp_path / "out"), trainer.model)


@pytest.mark.parametrize("lora", [False, True])
def test_sentence_transformers(lora, tmp_path):
    transformers.BertModel(transformers.BertConfig(**BERT)).save_pretrained(tmp_path / "bert")
    tokenizer(pad_token="<s>").save_pretrained(tmp_path / "bert")
    model = sentence_transformers.SentenceTransformer(str(tmp_path / "bert"), device="cpu")
    if lora:
        model.add_adapter(peft.LoraConfig(target_modules=["query", "dense"]))
    trainer = sentence_transformers.SentenceTransformerTrainer(
        model,
        sentence_transformers.SentenceTransformerTrainingArguments(str(tmp_path / "out"), **QUIET),
        train_dataset=datasets.Dataset.from_dict({"anchor": sentences(8), "positive": sentences(8, 1)}),
        loss=sentence_transformers.sentence_transformer.losses.MultipleNegativesRankingLoss(model),
    )
    quantize_trainer(trainer, "int4")
    trainer.train()
    trainer.save_model()
    loaded = sentence_transformers.SentenceTransformer(str(tmp_path / "out"), device="cpu")
    assert qadmm.packed_layers(loaded)
    torch.testing.assert_close(loaded.encode(sentences(2)), model.encode(sentences(2)), atol=0.05, rtol=0)


def test_the_optimizers_default_rate_and_a_model_with_one_answer_are_warned_of(tmp_path):
    model = transformers.BertForSequenceClassification(transformers.BertConfig(**BERT))
    model.classifier.bias.data[0] = 100
    optimizer = qadmm.ADMMQuantizer(model, torch.optim.AdamW(model.parameters()), "int4", 1)
    trainer = transformers.Trainer(
        model,
        transformers.TrainingArguments(tmp_path, max_steps=1, use_cpu=True, disable_tqdm=True),
        train_dataset=[{"input_ids": row, "labels": index % 2} for index, row in enumerate(ROWS)],
        optimizers=(optimizer, None),
        callbacks=[QuantizerCallback()],
    )
    with pytest.raises(qadmm.QadmmError, match="quantizes already"):
        quantize_trainer(trainer, "int4")
    with (
        pytest.warns(UserWarning, match="learning_rate of 5e-05 is not used"),
        pytest.warns(match="predicts one class"),
    ):
        trainer.train()


def test_the_page_on_lora(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    model_folder("my-model", intermediate_size=64)
    names = {
        "data": DATA,
        "batches": [{"input_ids": ROWS[:4]}] * 4,
        "arguments": transformers.TrainingArguments(**QUIET),
    }
    for language, code in blocks("docs/guide/lora.md"):
        if language == "python":
            exec(code, names)
    assert len(names["quantizing"].weights.trained) == len(names["weights"].trained) == 7
    with pytest.raises(qadmm.QadmmError, match="not a plain float tensor"):
        qadmm.ADMMQuantizer(names["model"], torch.optim.Adam(names["model"].parameters()), "int4", 6)
    assert all(one.any() for one in (peft.load_peft_weights("adapter", "cpu").values()))
