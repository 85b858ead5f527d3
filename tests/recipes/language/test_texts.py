"""Text files as users save them, and the windows that are cut from them."""

import gzip
import json
import re

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from qadmm import QadmmError
from qadmm.recipes.language.chat import ChatRenderer
from qadmm.recipes.language.texts import Document, read_documents, text_files
from qadmm.recipes.language.windows import cut_windows
from tests.pretrained import sentences, tokenizer

LINES = ["最初の行", "  Zweite Zeile: größer\u2028noch", "third 🙂"]
CHAT = [{"role": "user", "content": "a cat"}, {"role": "assistant", "content": "the mat"}]


def contents(path, **options):
    return [document.content for document in read_documents(text_files(path, **options)[0])]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r", " \n\n\t\n"])
def test_encodings_and_empty_lines_read_like_clean_text(encoding, end, tmp_path):
    records = [json.dumps({"text": line}, ensure_ascii=False) for line in LINES]
    for name, lines in (("a.txt", LINES), ("b.jsonl", records)):
        (tmp_path / name).write_bytes((end + end.join(lines) + end).encode(encoding))
    assert contents(tmp_path) == ["\n".join(LINES), *LINES]


def test_a_folder_with_every_kind_of_file(tmp_path):
    files = {
        "a.TXT": b"one",
        "b.json": b'[\n {"text": "two"},\n {"text": null}\n]',
        "c.jsonl.gz": gzip.compress(json.dumps({"messages": CHAT}).replace("user", "User ").encode()),
        "d.txt": b'{"text": "three"}\n{"text": " "}',
        "deep/e.md": b"four",
        "._a.txt": b"\0\5",
        "out/report.json": b"{}",
        "f.pdf": b"%PDF",
    }
    for name, data in files.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_bytes(data)
    (tmp_path / "deep/loop").symlink_to(tmp_path)
    assert contents(tmp_path, without=tmp_path / "out") == ["one", "two", CHAT, "three", "four"]
    assert text_files(tmp_path)[1] == [tmp_path / "f.pdf"]
    assert contents(tmp_path / "deep/e.md", without=tmp_path) == ["four"]


@pytest.mark.parametrize(
    ("name", "data", "message"),
    [
        ("a.txt", "one\ngrößer".encode("cp1252"), "line 2: .* Save it as UTF-8"),
        ("a.txt", b"GGUF\0\0\x15\x04", "not a text file"),
        ("a.jsonl", b'{"text": "a"}\n\n{"text": "b', "line 3: this is not JSON"),
        ("a.jsonl", b'{"id": 1}', "line 1: .* has only id"),
        ("a.jsonl", b'{"text": 3}', "must be a string"),
        ("a.jsonl", b'{"messages": ["hello"]}', '"role"'),
        ("a.txt.gz", gzip.compress(b"one two", mtime=0)[:-6], "truncated"),
        ("a.pdf", b"", "holds no text: .* only a.pdf"),
    ],
)
def test_bad_files_are_named(name, data, message, tmp_path):
    (tmp_path / name).write_bytes(data)
    with pytest.raises(QadmmError, match=message):
        contents(tmp_path)


def windows(documents, words, **changes):
    settings = {"length": 32, "training": 10**6, "held_out": 64, "fewest": 100, "seed": 0} | changes
    return cut_windows([Document(content, "here") for content in documents], words, **settings)


class Counting:
    """Reads each number as its own token, so that a token tells its place in the text."""

    unk_token_id = eos_token_id = None

    def encode(self, text, **_):
        return [int(word) for word in text.split() if word != "a"]


@given(st.integers(100, 9000), st.integers(8, 600), st.integers(1, 5000), st.integers(1, 5000))
def test_no_place_is_both_held_out_and_calibrated_on(count, length, training, held_out):
    cut = windows([" ".join(map(str, range(count)))], Counting(), length=length, training=training, held_out=held_out)
    tokens = torch.cat([cut.training, cut.held_out]).flatten()
    assert len(cut.training) and len(cut.held_out) and len(tokens.unique()) == len(tokens)
    assert cut.length <= length and cut.training.numel() < training + length
    if count > training + held_out + 8 * length:
        assert cut.training.numel() >= training and cut.held_out.numel() >= held_out


def test_windows_come_from_all_over_a_long_text():
    cut = windows([" ".join(map(str, range(100_000)))], Counting(), training=20_000)
    assert len((cut.training // 25_000).unique()) == 4


def test_each_window_starts_as_the_tokenizer_starts_a_text():
    cut = windows(sentences(30), tokenizer(add_bos_token=True))
    assert (cut.training[:, 0] == 0).all() and (cut.training[:, 1] != 0).all()
    assert (windows(sentences(30), tokenizer()).training != 0).all()


def test_messages_go_through_the_chat_template():
    words = tokenizer()
    assert words.decode(windows([CHAT] * 20, words).held_out[0]).startswith("user: a cat</s>assistant: the mat</s>user")
    words.chat_template = "{{ raise_exception('roles must alternate') }}"
    with pytest.raises(QadmmError, match=r"here: .* roles must alternate"):
        windows([CHAT], words)
    words.chat_template = None
    with pytest.raises(QadmmError, match="no chat template"):
        windows([CHAT], words)


def rendered(document, template):
    words = tokenizer()
    words.chat_template = template
    return ChatRenderer(words).render(document, document.content)


TOOLS = [{"type": "function", "function": {"name": "tide"}}]
PLAIN = "{% for m in messages %}{{ m.content | trim }};{% endfor %}"


def test_tools_reach_the_template_or_are_mentioned(capsys):
    document = Document(CHAT, "here", TOOLS)
    assert rendered(document, "{{ tools[0].function.name }};" + PLAIN) == "tide;a cat;the mat;"
    assert not capsys.readouterr().err
    rendered(Document([*CHAT, {"role": "assistant", "content": "", "tool_calls": TOOLS}], "here", TOOLS), PLAIN)
    assert re.findall(r'leaves out the "(\w+)", as in here', capsys.readouterr().err) == ["tools", "tool_calls"]


def test_a_template_that_drops_messages_is_noticed(capsys):
    only = "{% for m in messages if m.role == 'ROLE' %}{{ m.content }}{% endfor %}"
    rendered(Document(CHAT, "here"), only.replace("ROLE", "user"))
    assert "leaves out messages of the role 'assistant'" in capsys.readouterr().err
    with pytest.raises(QadmmError, match=r"here: .* drops the content of every message"):
        rendered(Document(CHAT, "here"), only)


def test_a_template_may_shorten_messages_or_take_only_parts(capsys):
    thinking = Document([{"role": "assistant", "content": "<think>hmm</think>a cat"}], "here")
    assert rendered(thinking, "{{ messages[0].content.split('</think>')[-1] }}") == "a cat"
    parts = "{% for m in messages %}{% for part in m.content %}{{ part.text }}{% endfor %};{% endfor %}"
    assert rendered(Document(CHAT, "here"), parts) == "a cat;the mat;"
    assert not capsys.readouterr().err


def test_instructions_are_plain_text_for_a_model_without_a_template():
    words, settings = tokenizer(), {"length": 32, "training": 999, "held_out": 32, "fewest": 1, "seed": 0}
    words.chat_template = None
    cut = cut_windows([Document(CHAT, "here", is_exchange=True)] * 40, words, **settings)
    assert words.decode(cut.held_out[0]).startswith("a cat\n\nthe mat</s>a cat")
