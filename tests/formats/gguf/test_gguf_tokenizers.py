import copy
import unicodedata
import warnings

import pytest
import transformers
from huggingface_hub import try_to_load_from_cache
from tokenizers import AddedToken, Tokenizer, models, normalizers, pre_tokenizers

import qadmm
from benchmarks import llama_cpp
from benchmarks.calibration.tasks import SmolLM2
from qadmm import QadmmError
from qadmm.formats.gguf import check_model
from tests.formats.gguf import tiny
from tests.formats.gguf.tiny import needs_llama_cpp


@pytest.fixture
def opened(tmp_path):
    def open_in_llama_cpp(tokenizer, model=None):
        qadmm.export_gguf(model or tiny.model(layers=1), {}, tokenizer, tmp_path / "model.gguf")
        return llama_cpp.Model(tmp_path / "model.gguf", 32)

    return open_in_llama_cpp


@needs_llama_cpp
@pytest.mark.parametrize("style", ["gpt2", "smollm", *tiny.PATTERNS, "llama2", "gemma"])
def test_tokens_equal_transformers(style, opened, tmp_path):
    tokenizer = tiny.tokenizer(style)
    tokenizer.save_pretrained(tmp_path / "folder")
    marked = f"one{tokenizer.eos_token}two <think>three{tokenizer.eos_token}"
    with opened(tmp_path / "folder" if style in ("qwen", "gemma") else tokenizer) as engine:
        for text in [*tiny.TEXTS, *tiny.UNSEEN, marked]:
            if style in ("tekken", "phi4-mini"):  # llama.cpp's rules for these cut words at combining marks
                text = "".join(letter for letter in text if not unicodedata.category(letter).startswith("M"))
            assert engine.tokenize(text) == tokenizer(text).input_ids, text
        for text in tiny.TEXTS:
            assert engine.printed(tokenizer(text).input_ids) == " " * (style == "llama2") + text


def test_the_styles_split_differently():
    """Or the test above would pass with a wrong rule."""
    styles = ["gpt2", "smollm", *tiny.PATTERNS]
    assert len({str(tiny.tokenizer(style)(tiny.TEXTS, add_special_tokens=False).input_ids) for style in styles}) == 6


@needs_llama_cpp
def test_chat_templates_and_the_tokens_that_end_an_answer(opened):
    tokenizer, model = copy.deepcopy(tiny.tokenizer("qwen")), tiny.model(layers=1)
    tokenizer.chat_template = {"default": tiny.CHAT, "tool_use": "{{ tools }}"}
    halt = tokenizer.convert_tokens_to_ids("<|halt|>")
    model.generation_config.eos_token_id = [2, halt]  # 2 is the config's default, and an ordinary token here
    with opened(tokenizer, model) as engine:
        assert (engine.chat_template(), engine.chat_template("tool_use")) == (tiny.CHAT, "{{ tools }}")
        assert set(filter(engine.ends_generation, range(tiny.VOCABULARY))) == {tokenizer.eos_token_id, halt}


@needs_llama_cpp
@pytest.mark.parametrize("strips", [False, True])
def test_phi3_strips_after_special_tokens_whatever_its_folder_is_called(strips, opened):
    tokenizer, model = copy.deepcopy(tiny.tokenizer("llama2")), tiny.model("Phi3", layers=1)
    tokenizer.add_tokens([AddedToken("<|user|>", rstrip=strips, special=True, normalized=False)])
    if strips:
        tokenizer.add_tokens([AddedToken("<|endoftext|>", special=True, normalized=False)])
    model.config.name_or_path = "models/mine" if strips else "models/Phi-3-tiny"
    with opened(tokenizer, model) as engine:
        assert engine.tokenize("<|user|>\nThe fox") == tokenizer("<|user|>\nThe fox").input_ids


@needs_llama_cpp
def test_gemmas_added_blanks_and_its_token_beyond_the_embedding(opened):
    tokenizer = copy.deepcopy(tiny.tokenizer("gemma"))
    tokenizer.add_tokens([AddedToken(text, normalized=False) for text in ("▁▁", "\n\n")])
    model = tiny.model(layers=1, vocab_size=len(tokenizer))
    tokenizer.add_tokens(["<image_soft_token>"], special_tokens=True)
    text = tiny.TEXTS[3]
    with opened(tokenizer, model) as engine:
        assert engine.tokenize(text) == tokenizer(text).input_ids
        assert engine.printed(engine.tokenize(text, add_special=False)) == text


@needs_llama_cpp
def test_a_vocabulary_of_bytes_alone(opened):
    vocabulary = {token: index for index, token in enumerate(sorted(pre_tokenizers.ByteLevel.alphabet()))}
    tokenizer = transformers.GPT2Tokenizer(vocabulary, [])
    with opened(tokenizer) as engine:
        assert engine.tokenize(tiny.TEXTS[2] + "☃☃") == tokenizer(tiny.TEXTS[2] + "☃☃").input_ids


@needs_llama_cpp
def test_smollm2s_tokens(opened):
    if not isinstance(try_to_load_from_cache(SmolLM2.source, "tokenizer.json"), str):
        pytest.skip(f"needs SmolLM2: hf download {SmolLM2.source}")
    tokenizer = transformers.AutoTokenizer.from_pretrained(SmolLM2.source)
    chat = tokenizer.apply_chat_template([{"role": "user", "content": tiny.TEXTS[1]}], tokenize=False)
    with opened(
        tokenizer, tiny.model(width=32, layers=1, vocab_size=len(tokenizer), tie_word_embeddings=True)
    ) as engine:
        for text in [*tiny.TEXTS, chat]:
            assert engine.tokenize(text) == tokenizer(text).input_ids


def lowercasing():
    tokenizer = copy.deepcopy(tiny.tokenizer("gpt2"))
    tokenizer.backend_tokenizer.normalizer = normalizers.Lowercase()
    return tokenizer


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: tiny.byte_level(r"\w+"), "how it splits text"),
        (lowercasing, "Lowercase"),
        (
            lambda: transformers.TokenizersBackend(tokenizer_object=Tokenizer(models.WordLevel({"a": 0}, "a"))),
            "WordLevel",
        ),
        (lambda: transformers.LlamaTokenizer(), "each byte"),
        (lambda: None, "NoneType has none"),
        (lambda: "nowhere", "no tokenizer at nowhere"),
    ],
)
def test_an_unknown_tokenizer_is_refused(make, message):
    with pytest.raises(QadmmError, match=message):
        check_model(transformers.LlamaConfig(), make())


def test_a_folder_without_a_tokenizer_is_refused(tmp_path):
    config = transformers.Qwen2Config()
    config.save_pretrained(tmp_path)
    with pytest.raises(QadmmError, match="tokenizer"):
        check_model(config, tmp_path)


def test_small_differences_are_announced():
    tokenizer = copy.deepcopy(tiny.tokenizer("qwen"))
    tokenizer.add_tokens([AddedToken("<greedy>", lstrip=True)])
    with pytest.warns(UserWarning, match="whitespace beside <greedy>"):
        check_model(transformers.LlamaConfig(), tokenizer)
    tokenizer = transformers.GPT2Tokenizer({"a": 0, "b": 1, "ab": 2}, [])
    tokenizer.backend_tokenizer.model.ignore_merges = True
    with pytest.warns(UserWarning, match="1 words unlike the tokenizer: ab"):
        check_model(transformers.LlamaConfig(), tokenizer)


@needs_llama_cpp
@pytest.mark.parametrize("count", [3, 5])
def test_more_than_three_tokens_end_an_answer(count, opened):
    tokenizer, model = copy.deepcopy(tiny.tokenizer("qwen")), tiny.model(layers=1)
    tokenizer.add_tokens(texts := [f"<|stop{index}|>" for index in range(count)], special_tokens=True)
    model.generation_config.eos_token_id = stops = tokenizer.convert_tokens_to_ids(texts)
    with warnings.catch_warnings(record=True, action="always") as caught, opened(tokenizer, model) as engine:
        assert set(filter(engine.ends_generation, range(tiny.VOCABULARY))) == {tokenizer.eos_token_id, *stops}
    assert any("other than llama.cpp may go on after <|stop3|>" in str(one.message) for one in caught) == (count > 3)
