"""A language model writes its own calibration text."""

import pytest
import torch
import transformers
from accelerate import cpu_offload
from tokenizers import Tokenizer, decoders, models, pre_tokenizers

from qadmm import QadmmError, calibrate
from qadmm.sampling import KINDS, sample_batches, sample_windows
from qadmm.sampling.prompts import Prompter

TEMPLATE = "{% for turn in messages %}<user>{{ turn.content }}{% endfor %}<answer>"
SPECIAL = ["<user>", "<answer>", "<image>"]
VOCABULARY = 256 + 2 + len(SPECIAL)


def byte_tokenizer(template=TEMPLATE):
    core = Tokenizer(models.BPE({c: i for i, c in enumerate(sorted(pre_tokenizers.ByteLevel.alphabet()))}, []))
    core.pre_tokenizer, core.decoder = pre_tokenizers.ByteLevel(add_prefix_space=False), decoders.ByteLevel()
    marks = {"bos_token": "<s>", "eos_token": "</s>", "extra_special_tokens": SPECIAL}
    return transformers.PreTrainedTokenizerFast(tokenizer_object=core, chat_template=template, **marks)


def llama(vocabulary=VOCABULARY + 8):
    sizes = {"hidden_size": 32, "intermediate_size": 32, "num_hidden_layers": 1, "num_attention_heads": 2}
    return transformers.LlamaForCausalLM(transformers.LlamaConfig(vocab_size=vocabulary, eos_token_id=None, **sizes))


def with_logits(logits):
    """A model that predicts the same after every token."""
    model = llama()
    model.lm_head.register_forward_hook(lambda module, inputs, output: logits.expand_as(output).clone())
    return model


def sample(model, tokenizer=None, tokens=512, length=64, **options):
    batches = sample_batches(model, tokenizer or byte_tokenizer(), tokens, length=length, progress=False, **options)
    return torch.cat([batch["input_ids"] for batch in batches])


def test_the_seed_alone_decides_the_text():
    model, state = llama().train(), torch.get_rng_state()
    first = sample(model, tokens=500)
    assert first.shape == (8, 64) and model.training and torch.equal(state, torch.get_rng_state())
    model.generation_config.update(do_sample=True, top_k=1, repetition_penalty=5.0, eos_token_id=[257], num_beams=2)
    model.generation_config.update(stop_strings=["a"], max_time=1e-9, prompt_lookup_num_tokens=3)
    assert torch.equal(first, sample(model, tokens=500))
    assert (first != sample(model, seed=1)).float().mean() > 0.5


def test_tokens_follow_the_models_distribution():
    logits = torch.full((VOCABULARY + 8,), -50.0)
    logits[200:204] = torch.tensor([0.4, 0.3, 0.2, 0.1]).log()
    written = sample_windows(with_logits(logits), byte_tokenizer(), ["prose"] * 64, 128, progress=False)[:, 80:]
    shares = written.flatten().bincount()[200:204] / written.numel()
    torch.testing.assert_close(shares, logits[200:204].exp(), atol=0.035, rtol=0)


def test_a_model_that_loops_is_led_out_and_never_writes_placeholders():
    tokenizer, logits = byte_tokenizer(None), torch.zeros(VOCABULARY + 8)
    logits[200], logits[VOCABULARY:], logits[tokenizer.convert_tokens_to_ids("<image>")] = 30, 60, 60
    windows = sample_windows(with_logits(logits), tokenizer, ["prose"] * 4, 128, progress=False)
    assert set(windows[windows > 255].tolist()) <= {tokenizer.eos_token_id}
    assert (windows == 200).unfold(1, 13, 1).all(2).sum(1).tolist() == [1] * 4


def test_a_new_document_follows_each_end_through_the_chat_template():
    tokenizer, logits = byte_tokenizer(), torch.zeros(VOCABULARY + 8)
    logits[tokenizer.eos_token_id] = 50
    (window,) = sample_windows(with_logits(logits), tokenizer, ["chat"], 300, progress=False)
    *documents, _ = tokenizer.decode(window).split("</s>")
    assert len(set(documents)) == len(documents) >= 2
    assert all(one.startswith("<user>") and one.endswith("<answer>") for one in documents)


@pytest.mark.parametrize("template", [TEMPLATE, None, "{{ raise_exception('A picture is needed.') }}"])
def test_prompts_cover_many_scripts_and_leave_no_blank(template):
    tokenizer = byte_tokenizer(template)
    prompter = Prompter(tokenizer, 0)
    texts = [tokenizer.decode(prompter(kind).tokens) for kind in KINDS for _ in range(24)]
    assert not [text for text in texts if "{n}" in text or "{topic}" in text]
    assert len({ord(character) >> 7 for text in texts for character in text if ord(character) < 0x3100}) >= 8


def test_an_offloaded_model_writes_the_same_and_can_be_calibrated_on_it():
    model = llama()
    expected = sample(model, tokens=128, length=32)
    batches = sample_batches(cpu_offload(model, "cpu"), byte_tokenizer(), 128, length=32, progress=False)
    assert torch.equal(batches[0]["input_ids"], expected)
    assert not calibrate(model, batches, {"*.layers.*": "int4"}, progress=False).rounded


def test_a_state_space_model_needs_no_other_code():
    config = transformers.MambaConfig(vocab_size=VOCABULARY, hidden_size=16, num_hidden_layers=1, state_size=4)
    assert sample(transformers.MambaForCausalLM(config), tokens=64, length=32).shape == (2, 32)


def test_bad_input_is_named():
    sizes = {"hidden_size": 8, "intermediate_size": 8, "num_hidden_layers": 1, "num_attention_heads": 1}
    with pytest.raises(QadmmError, match="BertForMaskedLM does not continue text"):
        sample(transformers.BertForMaskedLM(transformers.BertConfig(vocab_size=VOCABULARY, **sizes)))
    with pytest.raises(QadmmError, match="tokenizer is not this model's"):
        sample(llama(vocabulary=50))
    with pytest.raises(QadmmError, match="NaN or infinity"):
        sample(with_logits(torch.full((VOCABULARY + 8,), torch.nan)))
    with pytest.raises(QadmmError, match="at least 1 token"):
        sample(llama(), tokens=0)
