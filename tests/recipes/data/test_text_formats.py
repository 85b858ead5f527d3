"""Each format, written by the library that users write it with, gives the same documents."""

import bz2
import csv
import gzip
import io
import json
import lzma
import shutil
import sys
import tracemalloc

import pytest
from hypothesis import given
from hypothesis import strategies as st

from qadmm import QadmmError
from qadmm.recipes.data import decoding, drawing, json_values
from qadmm.recipes.data.sources import find
from qadmm.recipes.language.texts import draw_documents

arrow = pytest.importorskip("pyarrow")
parquet = pytest.importorskip("pyarrow.parquet")
pandas = pytest.importorskip("pandas")

TEXTS = ['She said, "hi"; he\tleft.', " größer als\nzwei Zeilen", "最初の行です", "and one more"]
ROWS = [{"id": number, "url": f"example.org/{number}", "text": text} for number, text in enumerate(TEXTS)]
JSON_LINES = "\n".join(map(json.dumps, ROWS)).encode()
CHAT = [{"role": "user", "content": "a cat"}, {"role": "assistant", "content": "the mat"}]


def read(path, **options):
    return [document.content for document in draw_documents(path, tokens=1, **options)]


def write(path, data):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(data.encode() if isinstance(data, str) else data)
    return path


def lines(path, *records):
    return write(path, "\n".join(map(json.dumps, records)))


def zstd(data):
    return arrow.compress(data, "zstd", asbytes=True)


WRITERS = {
    "a.parquet": lambda table, path: table.to_parquet(path, row_group_size=3),
    "a.feather": lambda table, path: table.to_feather(path),
    "a.csv": lambda table, path: table.to_csv(path),
    "excel.csv": lambda table, path: table.rename(columns=str.title).to_csv(path, sep=";", encoding="utf-8-sig"),
    "a.tsv": lambda table, path: table.to_csv(path, sep="\t", index=False, encoding="utf-16"),
    "one.csv": lambda table, path: table[["text"]].to_csv(path, index=False),
    "headless.csv": lambda table, path: table.to_csv(path, header=False),
    "renamed.csv": lambda table, path: table.rename(columns={"text": "Review body"}).to_csv(path),
    "csv.txt": lambda table, path: table.to_csv(path, index=False),
    "json.txt": lambda table, path: table.to_json(path, orient="records", indent=1),
    **{
        f"{orient}.json": lambda table, path, orient=orient: table.to_json(path, orient=orient)
        for orient in ("records", "columns", "index", "split", "table", "values")
    },
}


@pytest.mark.parametrize("name", WRITERS)
def test_tables_as_pandas_writes_them(name, tmp_path):
    WRITERS[name](pandas.DataFrame(ROWS), tmp_path / name)
    assert read(tmp_path / name) == TEXTS
    assert read(write(tmp_path / "packed" / f"{name}.zst", zstd((tmp_path / name).read_bytes())).parent) == TEXTS


@pytest.mark.parametrize(
    ("suffix", "pack"), [("gz", gzip.compress), ("xz", lzma.compress), ("bz2", bz2.compress), ("zst", zstd)]
)
def test_compressed_files_are_read_to_their_end_or_refused(suffix, pack, tmp_path):
    path = tmp_path / f"a.jsonl.{suffix}"
    assert read(write(path, pack(JSON_LINES[:50]) + pack(JSON_LINES[50:]))) == TEXTS
    assert read(write(path, JSON_LINES)) == TEXTS
    with pytest.raises(QadmmError, match=r"a.jsonl.*truncated or damaged"):
        read(write(path, pack(JSON_LINES)[:-9]))


@pytest.mark.parametrize("kind", ["folder", "zip", "gztar", "tar.zst"])
def test_a_downloaded_data_set_gives_only_its_training_rows(kind, tmp_path, capsys):
    path = write(tmp_path / "set/README.md", "# The card of a data set").parent
    write(path / "usage.md", "How to load it")
    write(path / "__MACOSX/._a.txt", b"\0")
    for name, rows in (("train-0", ROWS[:2]), ("train-1", ROWS[2:]), ("test-0", ROWS[:1])):
        parquet.write_table(arrow.Table.from_pylist(rows), write(path / f"data/{name}.parquet", b""))
    assert read(path / "data/test-*") == TEXTS[:1]
    if kind != "folder":
        path = path.with_name(shutil.make_archive(path, kind.removesuffix(".zst"), path).rpartition("/")[2])
        path = write(tmp_path / "set.tar.zst", zstd(path.read_bytes())) if kind == "tar.zst" else path
    assert read(path) == TEXTS
    assert "without README.md, test-0.parquet" in capsys.readouterr().out


def test_a_data_set_from_save_to_disk(tmp_path):
    datasets = pytest.importorskip("datasets")
    calls = [{"type": "function", "function": {"name": "tide", "arguments": '{"port": 1}'}}]
    chats = [CHAT, [{"role": "assistant", "content": None, "tool_calls": calls}]]
    splits = {"train": datasets.Dataset.from_dict({"messages": chats}), "test": datasets.Dataset.from_list(ROWS)}
    datasets.DatasetDict(splits).save_to_disk(tmp_path)
    first, (call,) = read(tmp_path)
    assert first == CHAT and call["tool_calls"][0]["function"]["arguments"] == {"port": 1}
    assert read(tmp_path / "test") == TEXTS


def in_parts(message):
    return message | {"content": [{"type": "text", "text": message["content"]}]}


@pytest.mark.parametrize(
    "record",
    [
        {"conversations": [{"from": "human", "value": "a cat"}, {"from": "gpt", "value": "the mat"}]},
        {"messages": list(map(in_parts, CHAT))},
        {"messages": json.dumps(CHAT)},
        {"dialogue": repr(CHAT), "id": "x1"},
        {"instruction": "a cat", "input": "", "output": "the mat"},
        {"prompt": "a cat", "completion": "the mat"},
        {"prompt": CHAT[:1], "completion": CHAT[1:]},
        CHAT,
    ],
)
def test_forms_of_a_conversation(record, tmp_path):
    assert read(lines(tmp_path / "a.jsonl", record, record)) == [CHAT, CHAT]


def test_all_parts_of_an_alpaca_record_are_kept(tmp_path):
    record = {"system": "s", "history": [["q", "a"]], "instruction": "i", "input": "n", "output": "o"}
    (document,) = draw_documents(lines(tmp_path / "a.json", [record | {"tools": '[{"name": "tide"}]'}]), tokens=1)
    assert [(one["role"][0], one["content"]) for one in document.content] == [
        *zip("suaua", ["s", "q", "a", "i\n\nn", "o"], strict=True)
    ]
    assert document.tools == [{"type": "function", "function": {"name": "tide"}}]


@pytest.mark.parametrize("answer", ['[{"name": "Ada"}]', '[{"name": "Ada", "role": "cook"}]', "[1, 2]"])
def test_an_answer_in_json_is_text(answer, tmp_path):
    (turns,) = read(lines(tmp_path / "a.jsonl", {"instruction": "List them.", "output": answer}))
    assert turns[1] == {"role": "assistant", "content": answer}


def test_parts_that_are_no_text_are_mentioned(tmp_path, capsys):
    content = [{"type": "image_url", "image_url": {"url": "a.png"}}, {"type": "text", "text": "a cat"}]
    assert read(lines(tmp_path / "a.jsonl", {"messages": [CHAT[0] | {"content": content}]})) == [CHAT[:1]]
    assert "image_url" in capsys.readouterr().err


def test_an_ambiguous_column_is_named_with_its_flag(tmp_path):
    path = lines(tmp_path / "a.jsonl", {"id": "x1", "title": "a cat", "page": {"Body": "the mat"}})
    with pytest.raises(QadmmError, match=r"columns title, page\.Body could .* --column title"):
        read(path)
    assert read(path, column="page.body") == ["the mat"]
    assert read(path, column="title, page.Body") == ["a cat\n\nthe mat"]
    with pytest.raises(QadmmError, match=r"--column names text, .* only id, title"):
        read(path, column="text")


@pytest.mark.parametrize(
    ("name", "data", "texts"),
    [
        ("a.tsv", 'sentence\tlabel\n"a cat\t1\n"the" mat\t0\n', ['"a cat', '"the" mat']),
        ("a.csv", "text\nwell, a cat\nthe mat\n", ["well, a cat", "the mat"]),
        ("a.csv", "sep=;\nMy export;\n\nid;text\n1;a, cat\nid;text\n;\n2;mat", ["a, cat", "mat"]),
        ("a.txt", "Well, a cat\nsat, yes\non the mat\nand, so", ["Well, a cat\nsat, yes\non the mat\nand, so"]),
        ("a.md", '{"a": 1}\nis some JSON', ['{"a": 1}\nis some JSON']),
        ("a.csv", "id,text\n1,a cat\n2,the mat\nEnd of report", ["a cat", "the mat"]),
        ("a.json", '{"text": ["a", "b"], "id": [1, 2]}', ["a", "b"]),
        ("a.json", '{"v": 1, "articles": [{"text": "a"}]}', ["a"]),
        ("a.jsonl", '{\n"text": "a"\n}\n{\n"text": "b"\n}', ["a", "b"]),
    ],
)
def test_files_that_people_type(name, data, texts, tmp_path):
    assert read(write(tmp_path / name, data)) == texts


@pytest.mark.parametrize(
    ("name", "data", "message"),
    [
        ("README.md", "A card", r"holds no text.* only README\.md"),
        ("a.csv", "id,text\n1,a cat\n2,well, the mat\n3,so", "line 3: this CSV row has 3 cells"),
        ("a.csv", 'id,text\n1,"a cat\n2,the mat', "line 2: .* unclosed quote"),
        ("a.json", '[{"text": "a"},\n{"text": "b"}', "line 2: this is not JSON"),
        ("a.jsonl", '{"messages": [{"role": "user", "body": "a"}]}', 'needs a "content"'),
        ("a.jsonl", '{"image": {"bytes": null}, "label": "cat"}', "needs text"),
        ("a.parquet", "version https://git-lfs.github.com/spec/v1", "git lfs pull"),
        ("a.parquet", "PAR1\x15", "truncated or damaged"),
        ("a.arrow", b"\xff\xff\xff\xff\0\0\0\0", "truncated or damaged"),
        ("a.txt", "the big cat\0\nsat on a mat", "line 1 has a zero byte"),
        ("a.zip", "PK", "truncated or damaged"),
    ],
)
def test_bad_files_are_refused_with_their_cause(name, data, message, tmp_path):
    with pytest.raises(QadmmError, match=message):
        read(write(tmp_path / name, data).parent)


def test_without_the_extra_the_error_names_it(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    assert read(write(tmp_path / "a.jsonl.gz", gzip.compress(JSON_LINES))) == TEXTS
    with pytest.raises(QadmmError, match=r"pyarrow.*\[data\]"):
        read(write(tmp_path / "a.parquet", "PAR1"))


def cut(text, size):
    return iter([text[start : start + size] for start in range(0, len(text), size)])


_SCALARS = st.none() | st.booleans() | st.floats(allow_nan=False) | st.integers() | st.text()


@given(st.lists(st.dictionaries(st.text(), _SCALARS, max_size=3) | _SCALARS, max_size=5), st.integers(1, 9))
def test_json_reads_the_same_wherever_a_block_ends(items, size):
    assert list(json_values.values(cut(json.dumps({"v": 1.5, "data": items}, indent=1), size), "")) == items


@given(st.text("ab \n\t"), st.integers(1, 5))
def test_text_reads_the_same_wherever_a_block_ends(text, size):
    whole = text.split("\n")
    assert list(decoding.lines(cut(text, size))) == whole[: None if whole[-1] else -1]
    assert "".join(decoding.tidied(cut(text, size))) == "\n".join(line.rstrip() for line in whole if line.strip())


@pytest.mark.parametrize("name", ["a.txt", "a.jsonl.gz", "a.json", "a.csv"])
def test_a_large_file_is_drawn_from_evenly_in_bounded_memory(name, tmp_path, monkeypatch):
    monkeypatch.setattr(decoding, "BLOCK_BYTES", 20_001)
    rows = [{"text": f"{number} " + "größer als " * 300} for number in range(1000)]
    table = io.StringIO()
    csv.DictWriter(table, ["text"]).writerows([{"text": "text"}, *rows])
    as_lines = gzip.compress("\n".join(map(json.dumps, rows)).encode(), 1)
    forms = {"a.txt": "\n".join(row["text"] for row in rows), "a.json": json.dumps(rows), "a.csv": table.getvalue()}
    files = find(write(tmp_path / name, forms.get(name, as_lines))).files

    def numbers(seed):
        return [int(one.fields["text"].split()[0]) for one in drawing.draw(files, size=300_000, fewest=1, seed=seed)]

    drawn = numbers(0)
    tracemalloc.start()
    again, (_, peak) = numbers(0), tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 1_200_000 and drawn == again != numbers(1)
    assert {number // 250 for number in drawn} == {0, 1, 2, 3}


def test_of_a_huge_source_only_some_row_groups_are_read(tmp_path, monkeypatch):
    monkeypatch.setattr(drawing, "_SCANNED_BYTES", 0)
    parquet.write_table(arrow.table({"text": list(map(str, range(400)))}), tmp_path / "a.parquet", row_group_size=2)
    drawn = drawing.draw(find(tmp_path).files, size=0, fewest=400, seed=0)
    assert len(drawn) == 64 and {int(one.fields["text"]) // 100 for one in drawn} == {0, 1, 2, 3}
    assert all(one.where == f"row {int(one.fields['text']) + 1}" for one in drawn)
