import bz2
import csv
import gzip
import io
import json
import lzma
import random

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from lutllm_train.data import rows as row_readers
from lutllm_train.data.documents import Example, read_documents
from lutllm_train.errors import LutllmError

TEXTS = [
    "Café au lait, s'il vous plaît.",
    'She said "no"; he left.',
    "Two lines\n\nof text",
    "It costs €5 or so",
]
ROWS = [{"id": i, "text": text, "label": i % 2} for i, text in enumerate(TEXTS)]
CHAT = [{"role": "user", "content": "Ça va?"}, {"role": "assistant", "content": "Très bien."}]


def table(rows=ROWS, delimiter=",", column="text"):
    file = io.StringIO()
    writer = csv.writer(file, delimiter=delimiter, lineterminator="\n")
    writer.writerows(
        [[column if name == "text" else name for name in rows[0]], *(row.values() for row in rows)]
    )
    return file.getvalue()


def lines(rows):
    return "".join(json.dumps(row, ensure_ascii=False) + "\n" for row in rows)


@pytest.fixture
def read(tmp_path):
    def read(name, content, **options):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return list(read_documents(str(tmp_path / name), **options))

    return read


FILES = {
    "lines.jsonl": lines(ROWS),
    "lines.json": lines(ROWS),
    "no-suffix": lines(ROWS),
    "blanks.jsonl": "\n" + lines([*ROWS[:2], {"text": None}, {"text": " "}, {}, *ROWS[2:]]) + "\n\n",
    "strings.jsonl": lines(TEXTS),
    "array.json": json.dumps(ROWS, ensure_ascii=False),
    "indented.json": json.dumps(ROWS, indent=2),
    "joined.json": "".join(json.dumps(row, indent=2) for row in ROWS),
    "wrapped.json": json.dumps({"version": 1, "data": ROWS}),
    "by-column.json": json.dumps({"text": TEXTS}),
    "commas.csv": table(),
    "semicolons.csv": table(delimiter=";"),
    "hint.csv": "sep=;\n" + table(delimiter=";"),
    "tabs.TSV": table(delimiter="\t"),
    "one-column.csv": table([{"text": text} for text in TEXTS]),
    "title.csv": "My reviews, 2026\n\n" + table(),
    "padded-title.csv": "My reviews;;\n;;\n" + table(delimiter=";", column="Review") + ";;\n",
    "spanning-header.csv": "Item,,Marks\n" + table(column="review"),
    "capitals.csv": table(column=" Text "),
    "joined.csv": table(ROWS[:2]) + "\n" + table(ROWS[2:]),
}
SAVES = {
    "utf-8": str.encode,
    "bom": lambda text: text.encode("utf-8-sig"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "utf-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "utf-16-be-unmarked": lambda text: text.encode("utf-16-be"),
    "utf-32": lambda text: text.encode("utf-32"),
    "windows": lambda text: text.encode("cp1252"),
    "gzip": lambda text: gzip.compress(text.encode("utf-16")),
    "bzip2": lambda text: bz2.compress(text.encode()),
    "xz": lambda text: lzma.compress(text.encode()),
    "zstd": lambda text: pa.compress(text.encode(), "zstd", asbytes=True),
}


@pytest.mark.parametrize("name", FILES)
def test_every_layout_in_every_encoding_gives_the_same_texts(read, name):
    for how, save in SAVES.items():
        assert read(name, save(FILES[name])) == TEXTS, how
    assert read(name + ".gz", gzip.compress(FILES[name].encode())) == TEXTS


@pytest.mark.parametrize("save", SAVES)
def test_plain_text_is_one_document_with_its_lines(read, save):
    text = " \n" + "\n".join(TEXTS) + " \n"
    for ending in (text, text[:-1], text + "\n  \n"):
        assert read("a.txt", SAVES[save](ending)) == [text]


def test_a_huge_text_comes_in_pieces_cut_at_line_ends(read, monkeypatch):
    monkeypatch.setattr(row_readers, "PIECE_CHARACTERS", 50)
    text = "".join(f"line number {i}\n" for i in range(40))
    pieces = read("a.txt", text)
    assert len(pieces) > 5 and "".join(pieces) == text and all(piece.endswith("\n") for piece in pieces)


@pytest.mark.parametrize("seed", range(30))
def test_whatever_the_csv_module_writes_comes_back(read, seed):
    draw = random.Random(seed)
    texts = [
        "w" + "".join(draw.choices('ab ,;|\t"\né', k=draw.randrange(30))) for _ in range(draw.randint(1, 20))
    ]
    rows = [{"n": i, "text": text} if seed % 3 else {"text": text} for i, text in enumerate(texts)]
    assert read("a.csv", table(rows, draw.choice(",;\t|"))) == texts


def test_tsv_without_quoting_keeps_its_quotes(read):
    texts = ['"Stop," he said', '"Never closed', 'a 5" nail']
    assert read("a.tsv", "sentence\tlabel\n" + "".join(f"{text}\t1\n" for text in texts)) == texts


def test_a_single_column_needs_no_quotes_around_commas(read):
    assert read("a.csv", "text\nOne, two\nThree, four\n") == ["One, two", "Three, four"]


def test_a_cell_may_be_long(read):
    assert read("a.csv", table([{"text": "word " * 50_000}])) == ["word " * 50_000]


def test_parquet_and_arrow(tmp_path):
    data = pa.Table.from_pylist(ROWS)
    pq.write_table(data, tmp_path / "a.parquet", row_group_size=3)
    for name, new in (("b.arrow", pa.ipc.new_stream), ("c.arrow", pa.ipc.new_file)):
        with new(tmp_path / name, data.schema) as writer:
            writer.write_table(data)
    assert list(read_documents(str(tmp_path))) == TEXTS * 3


def test_a_folder_is_read_in_order_and_by_split(tmp_path, caplog):
    for name in ("train/b.txt", "train/a.txt", "test-0.txt", "README.md", ".cache/x.txt", "logo.png"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(name + "\n")
    assert list(read_documents(f"{tmp_path}@train")) == ["train/a.txt\n", "train/b.txt\n"]
    assert list(read_documents(str(tmp_path))) == ["test-0.txt\n", "train/a.txt\n", "train/b.txt\n"]
    with pytest.raises(LutllmError, match="no files with 'dev'"):
        next(read_documents(f"{tmp_path}@dev"))


def test_chats_in_each_spelling(read):
    sharegpt = [{"from": "human", "value": "Ça va?"}, {"from": "gpt", "value": "Très bien."}]
    parts = [{"role": turn["role"], "content": [{"type": "text", "text": turn["content"]}]} for turn in CHAT]
    rows = [{"messages": CHAT}, {"conversations": sharegpt}, {"dialogue": parts, "id": "x1"}, CHAT]
    for row in [*rows, {"prompt": CHAT[:1], "completion": CHAT[1:]}]:
        assert read("a.jsonl", lines([row, row])) == [CHAT, CHAT]
        assert read("a.json", json.dumps(row, indent=1)) == [CHAT]
    assert read("a.csv", table([{"id": 1, "messages": json.dumps(CHAT)}])) == [CHAT]


def test_prompts_and_completions_keep_their_spaces(read):
    rows = [{"prompt": "Good?\nAnswer:", "completion": " yes"}, {"prompt": "1 + 1 = ", "completion": 2}]
    expected = [Example("Good?\nAnswer:", " yes"), Example("1 + 1 = ", "2")]
    assert read("a.jsonl", lines(rows)) == read("a.csv", table(rows)) == expected


def test_a_named_column_wins(read):
    rows = [{"text": "not this", "Body": text} for text in TEXTS]
    assert read("a.jsonl", lines(rows), column="body") == TEXTS
    assert read("excel.txt", table(rows, "\t").encode("utf-16"), column="Body") == TEXTS
    with pytest.raises(LutllmError, match=r"no column 'bdy'.*text, body"):
        read("a.csv", table(rows), column="bdy")


def test_half_an_emoji_does_not_reach_the_tokenizer(read):
    assert read("a.jsonl", '{"text": "cut \\ud83d"}') == ["cut \ufffd"]


def test_reading_is_lazy(tmp_path):
    (tmp_path / "a.jsonl").write_text(lines(ROWS * 100) + "broken\n", encoding="utf-8")
    assert next(read_documents(str(tmp_path / "a.jsonl"))) == TEXTS[0]


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.txt", "", "holds no text"),
        ("a.csv", "id,text\n", "holds no text"),
        ("a.txt", b"ok\n" + "Привет".encode("cp1251"), "line 2: not UTF-8, UTF-16 or Windows-1252"),
        ("a.txt", "é\n".encode() + "é\n".encode("cp1252"), "line 2: UTF-8 is mixed"),
        ("a.txt", "cut short".encode("utf-16")[:-1], "not valid utf-16"),
        ("a.bin", bytes(range(256)), "NUL bytes"),
        ("a.xlsx", b"PK\x03\x04rest", "Office file"),
        ("a.jsonl", "version https://git-lfs.github.com/spec/v1\n", "LFS pointer"),
        ("a.txt.gz", gzip.compress(b"some text " * 99, mtime=0)[:-12], "cut short or damaged"),
        ("a.parquet", b"PAR1\x15 and no more", "cut short or damaged"),
        ("a.jsonl", lines(ROWS) + '{"text": "cut', "line 5: not valid JSON"),
        ("a.json", '[\n"a",\n"b"\n"c"]', "line 4: not valid JSON"),
        ("a.jsonl", lines([*ROWS, {"body": "x"}]), "line 5: no column 'text'"),
        ("a.jsonl", lines([{"text": [1, 2]}] * 2), "line 1: .* neither text nor chat"),
        (
            "a.jsonl",
            lines([{"question": "Is it so?", "answer": "It is so."}]),
            "--column to one of: question, answer",
        ),
        ("a.jsonl", lines([{"prompt": "Why?", "completion": None}]), "must both be text"),
        ("a.jsonl", lines([{"messages": [{"role": "user"}]}]), "needs a role and text content"),
        ("a.csv", "1,It was a fine day.\n2,It rained.\n", "no header row"),
        ("a.csv", "id,text\n1,fine\n2,one, two\n", "line 3: 3 cells under a header of 2"),
        ("a.csv", 'id,text\n1,"never closed\n2,b\n', "line 2: a quoted cell does not close"),
        ("a.csv", "text,Text\na,b\n", "two columns are named 'text'"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 40 else "",
)
def test_what_is_unreadable_or_ambiguous_names_its_cause(read, name, content, message):
    with pytest.raises(LutllmError, match=message):
        read(name, content)


@pytest.mark.parametrize("source", ["data/train.jsonl", "./corpus", "/no/such/folder"])
def test_a_missing_path_is_not_taken_for_a_hub_name(source):
    with pytest.raises(LutllmError, match="does not exist"):
        next(read_documents(source))
