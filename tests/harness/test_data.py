"""Users' files: the same text gives the same tokens, and a bad file gives one clear error."""

import codecs
import csv
import gzip
import io
import json
import ssl
import types
import unicodedata
from unittest import mock

import datasets
import huggingface_hub
import numpy as np
import pyarrow
import pyarrow.parquet
import pytest
import tokenizers
from hypothesis import given
from hypothesis import strategies as st

from sampled_softmax.harness.config import Config
from sampled_softmax.harness.data import formats, separated, tokens
from sampled_softmax.harness.data.corpus import cache_folder, load_corpus
from sampled_softmax.harness.data.sources import find_splits
from sampled_softmax.harness.errors import UserError
from sampled_softmax.harness.training.batches import TrainingBatches, evaluation_batches

pytestmark = pytest.mark.cpu

LINES = ["Café crème, 3.50 €; it’s “naïve”.", "", 'She said "no", twice.']
TEXT = "\n".join(LINES) + "\n"
TOKENS = 'café crème , 3.50 € ; it\'s “ naïve ” . <eos> <eos> she said " no " , twice . <eos>'
ROWS = [{"id": str(number), "text": line} for number, line in enumerate(LINES)]


def as_csv(delimiter):
    file = io.StringIO()
    csv.writer(file, delimiter=delimiter).writerows([("id", "Text"), *(r.values() for r in ROWS)])
    return file.getvalue()


def as_parquet(table):
    file = io.BytesIO()
    pyarrow.parquet.write_table(table, file)
    return file.getvalue()


JSON_LINES = "".join(json.dumps(row) + "\r\n" for row in ROWS)
FORMS = {
    "plain.txt": TEXT.encode(),
    "bom.txt": TEXT.encode("utf-8-sig"),
    "little.txt": TEXT.encode("utf-16"),
    "big.txt": codecs.BOM_UTF16_BE + TEXT.encode("utf-16-be"),
    "wide.txt": TEXT.encode("utf-32"),
    "crlf.txt": TEXT.replace("\n", "\r\n").encode(),
    "cr.txt": TEXT.replace("\n", "\r").encode(),
    "decomposed.txt": unicodedata.normalize("NFD", TEXT).encode(),
    "unended.txt": TEXT[:-1].encode(),
    "zipped.txt.gz": gzip.compress(TEXT.encode("utf-16")),
    "rows.jsonl": JSON_LINES.encode("utf-8-sig"),
    "rows.jsonl.gz": gzip.compress(JSON_LINES.encode()),
    "commas.CSV": as_csv(",").encode("utf-8-sig"),
    "excel.csv": ("sep=;\r\n" + as_csv(";")).encode(),
    "tabs.csv": as_csv("\t").encode("utf-16"),
    "quoted.tsv": as_csv("\t").encode(),
    "unquoted.tsv": "".join(f"{n}\t{x}\n" for n, x in enumerate(["text", *LINES])).encode(),
    "unnamed.csv": as_csv(",").replace("id", "", 1).encode() + b"  \r\n",
    "titled.csv": ('Reviews, all\r\n\r\n# id,text\r\n# a "b\r\n' + as_csv(";")).encode(),
    "padded.csv": ("Text,\r\n,\r\n" + as_csv(",").replace("\r\n", "\r\n,\r\n") + ",,,").encode(),
    "numbered.csv": as_csv(",").replace("id", "#", 1).encode(),
    "array.json": json.dumps(ROWS, indent=2).encode("utf-16"),
    "strings.json.gz": gzip.compress(json.dumps(LINES).encode("utf-8-sig")),
    "rows.parquet": as_parquet(pyarrow.Table.from_pylist(ROWS)),
    "coded.parquet": as_parquet(pyarrow.table({"line": pyarrow.array(LINES).dictionary_encode()})),
}
ENCODINGS = {"wide.txt": "utf-32"}
ENCODINGS |= dict.fromkeys(
    ["little.txt", "big.txt", "zipped.txt.gz", "tabs.csv", "array.json"], "utf-16"
)


def words(corpus, split):
    return " ".join(corpus.vocabulary[number] for number in corpus.splits[split])


def write(folder, files):
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return str(folder)


@pytest.mark.parametrize("name", FORMS)
def test_every_form_gives_the_same_tokens(name, tmp_path):
    files = {f"{split}-{name}": FORMS[name] for split in ("train", "dev")}
    data = write(tmp_path / "données [v1] *", files)
    if name in ENCODINGS:
        with pytest.raises(UserError, match=r"is not text in UTF-8: .* --encoding utf-16"):
            load_corpus(Config(data))
    corpus = load_corpus(Config(data, encoding=ENCODINGS.get(name, "")))
    assert words(corpus, "train") == words(corpus, "valid") == TOKENS


def test_a_code_page_needs_the_flag(tmp_path):
    files = {"train.txt": ("one\n" + TEXT).encode("cp1252"), "valid.txt": TEXT.encode("cp1252")}
    data = write(tmp_path, files)
    with pytest.raises(UserError, match=r"train\.txt is not text in UTF-8: .* --encoding cp1252"):
        load_corpus(Config(data))
    corpus = load_corpus(Config(data, encoding="cp1252"))
    assert words(corpus, "train") == "one <eos> " + TOKENS and words(corpus, "valid") == TOKENS


def test_tokenised_text_keeps_its_tokens_and_the_vocabulary_is_the_training_splits(tmp_path):
    train = " The U.S. @-@ led <unk> , \ufeff the the . \n \n"
    files = {"wiki.train.tokens": train, "ptb.valid.txt": "the new <unk>\n", "README.md": "x"}
    corpus = load_corpus(Config(write(tmp_path, files)))
    assert words(corpus, "train") == train.strip() + " <eos> <eos>"
    assert words(corpus, "valid") == "the <unk> <unk> <eos>" and "new" not in corpus.vocabulary
    assert corpus.summary()["unknown_rate"] == {"train": 0, "valid": 0.25}
    assert corpus.counts == sorted(corpus.counts, reverse=True)
    assert load_corpus(Config(str(tmp_path), max_vocab=3)).vocabulary == ["<unk>", "<eos>", "the"]


def test_other_scripts_split_into_words():
    assert next(tokens.tokenize(["हिन्दी भाषा। 你好，GPU\n"], "words")) == [
        *["हिन्दी", "भाषा", "।", "你", "好", "，", "gpu", "<eos>"]
    ]


def test_one_file_is_split_without_loss_or_leak(tmp_path):
    write(tmp_path, {"one.txt": " ".join(f"w{number}" for number in range(1999))})
    corpus = load_corpus(Config(str(tmp_path / "one.txt")))
    assert [len(ids) for ids in corpus.splits.values()] == [1800, 100, 100]
    assert set(words(corpus, "valid").split()) == {"<unk>"} and "w180" not in corpus.vocabulary


def test_shards_and_split_folders(tmp_path):
    files = {"train-01.txt": "b", "train-00.txt": "a", "validation/x.txt": "a", "test.txt": "b"}
    files |= {"train-run/results.json": "{}", "train-run/css-seed0/checkpoint.pt": b"\0"}
    corpus = load_corpus(Config(write(tmp_path, files)))
    assert [words(corpus, s) for s in corpus.splits] == ["a <eos> b <eos>", "a <eos>", "b <eos>"]


@pytest.mark.parametrize(
    "rows, expected",
    [
        ('1\t"Open\n2\tb\n3\tshut"\n', '"Open\nb\nshut"\n'),
        ('1\t"Two\nlines"\n2\t"a\tb"\n', "Two\nlines\na\tb\n"),
    ],
)
def test_quotes_in_tsv_swallow_no_row(rows, expected, tmp_path):
    write(tmp_path, {"a.tsv": "id\ttext\n" + rows})
    assert "".join(formats.read_file(tmp_path / "a.tsv", Config())) == expected


def test_a_title_is_not_taken_for_a_split(tmp_path):
    books = {"the-night-train.txt": "b", "acid-test.txt": "a", "emma.txt": "c"}
    (text,) = find_splits(Config(write(tmp_path / "books", books))).values()
    assert "".join(text()) == "a\nc\nb\n"
    splits = {"my_train.txt": "a", "my_test.txt": "b", "notes.md": "c"}
    assert list(find_splits(Config(write(tmp_path / "splits", splits)))) == ["train", "test"]


def test_subwords(tmp_path):
    model = tokenizers.models.WordPiece({"un": 0, "##do": 1, "do": 2, "[UNK]": 3})
    tokenizer = tokenizers.Tokenizer(model)
    tokenizer.pre_tokenizer = tokenizers.pre_tokenizers.Whitespace()
    tokenizer.enable_truncation(1)
    data = write(
        tmp_path, {"train.txt": "undo do", "dev.txt": "do", "tokenizer.json": tokenizer.to_str()}
    )
    corpus = load_corpus(Config(data, tokenizer=f"{data}/tokenizer.json"))
    assert words(corpus, "train") == "un ##do do <eos>"


@given(st.lists(st.text("ab \ne\u0301", max_size=12), max_size=8), st.integers(1, 9))
def test_streaming_in_pieces_changes_no_token(parts, block):
    whole = unicodedata.normalize("NFC", "".join(parts)).replace("\n", " <eos> ").split()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(tokens, "BLOCK", block)
        assert [token for piece in tokens.tokenize(parts, "whitespace") for token in piece] == whole


def test_the_cache_serves_the_same_content_only(tmp_path, monkeypatch):
    data = write(tmp_path / "a", {"train.txt": "a b", "valid.txt": "a"})
    first = load_corpus(Config(data))
    assert isinstance(first.splits["train"], np.memmap)
    with monkeypatch.context() as patch:
        patch.delattr("sampled_softmax.harness.data.corpus._build")
        moved = write(tmp_path / "b", {"train.txt": "a b\r\n", "dev.txt": "a"})
        assert load_corpus(Config(moved)).key == first.key
    (cache_folder() / first.key / "train").write_bytes(b"")
    assert words(load_corpus(Config(data)), "train") == "a b <eos>"
    write(tmp_path / "a", {"train.txt": "a c"})
    assert words(load_corpus(Config(data)), "train") == "a c <eos>"


@pytest.mark.parametrize(
    "files, message",
    [
        ({"a.txt": ""}, "is empty"),
        ({"a.txt": " \n\n"}, "is empty"),
        ({"a.txt": "a b"}, "too little text"),
        ({"a.txt": bytes(range(256))}, "binary file"),
        ({"a.txt": "a " * 200_000 + "\0"}, "NUL"),
        ({"a.txt": "x" * 600_000}, "without a space"),
        ({"a.txt.gz": gzip.compress(TEXT.encode())[:-9]}, "truncated or damaged gzip"),
        ({"a.csv": "title,body\nx,y\n"}, "--column, from 'title', 'body'"),
        ({"a.csv": "no header here\nsecond\n"}, "--column"),
        ({"a.csv": "id,text\n1,a\n2,b,c\n"}, "row 2 has 3 fields"),
        ({"a.csv": "id,text\n" + "1,a\n" * 1023 + "2,b,c\n"}, "row 1024 has 3 fields"),
        ({"a.csv": "id,text\n1,a\n2\n"}, "row 2 has 1 fields"),
        ({"a.csv": 'id,text\n1,"a\n2,b\n'}, "not valid CSV"),
        ({"a.jsonl": '{"a": "x", "b": "y"}\n'}, "--column"),
        ({"a.jsonl": '{"text": "x"}\n{"txt": "y"}\n'}, "line 2, has no 'text'"),
        ({"a.jsonl": '{"text": "x"}\n{"text": \n'}, "line 2, is not JSON"),
        ({"a.jsonl": '{"text": 3}\n'}, "holds int, not text"),
        ({"a.jsonl": '{"text": "\\ud83d"}\n'}, "half of a character"),
        ({"a.csv": "text\n" + "a\n" * 200 + "a " * 600}, "larger than field limit"),
        ({"a.json": '[{"text": "x"}, {"text": '}, "is not JSON .*column 26"),
        ({"a.json": '["x"]\n["y"]'}, "Extra data: line 2"),
        ({"a.json": "[ ]"}, "is empty"),
        ({"a.csv": "title,body\n1,a\n2,b\n3,text\n"}, "--column, from 'title', 'body'"),
        ({"a.csv": "Export\ntitle,body\n1,a\n"}, "--column, from 'title', 'body'"),
        ({"a.parquet": "text"}, "as Parquet"),
        ({"ptb.train.txt": "a", "ptb.char.train.txt": "a"}, "several train files"),
        ({"chapter.txt": "a", "train.txt": "a"}, "all or none say their split"),
        ({"night-train.txt": "a", "acid-test.txt": "a"}, "may be splits or titles"),
        ({"a.jsonl": '{"id": "x", "conversations": [{}]}'}, "from 'id', 'conversations'"),
        ({"a.jsonl": '{"source": "x", "body": null}'}, "from 'source', 'body'"),
        ({"a.jsonl": '{"docId": "x", "score": 3}'}, "from 'docId', 'score'"),
        ({"a.parquet": as_parquet(pyarrow.table({"a": ["x"], "b": [["y"]]}))}, "from 'a', 'b'"),
        ({"valid.txt": "a"}, "no training file"),
        ({".hidden": "a"}, "no data files"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_files_are_named(files, message, tmp_path, monkeypatch):
    monkeypatch.setattr(separated, "LONGEST_FIELD", 1000)
    monkeypatch.setattr(tokens, "LONGEST_WORD", 500_000)
    with pytest.raises(UserError, match=message):
        load_corpus(Config(write(tmp_path, files)))


def test_datasets_from_disk_and_from_the_hub(tmp_path, monkeypatch):
    rows = datasets.Dataset.from_dict(
        {"sentence": [line and line + "\n" for line in LINES], "n": [1, 2, 3]}
    )
    saved = datasets.DatasetDict(train=rows, validation=rows)
    saved.save_to_disk(tmp_path)
    assert words(load_corpus(Config(str(tmp_path))), "valid") == TOKENS
    monkeypatch.setattr(huggingface_hub.HfApi, "dataset_info", lambda *args, **kwargs: None)
    monkeypatch.setattr(datasets, "load_dataset", lambda *name: {("an/example", "v1"): saved}[name])
    assert words(load_corpus(Config("an/example", "v1")), "valid") == TOKENS


def test_the_built_in_corpus():
    summary = load_corpus(Config()).summary()
    assert summary["train_tokens"] > 2_000_000 > 20 * summary["valid_tokens"] > 500_000
    assert summary["tokenizer"] == "words" and summary["unknown_rate"]["valid"] < 0.02


@given(st.integers(1, 700), st.integers(1, 9))
def test_evaluation_has_every_token_once_after_its_predecessor(size, length):
    batches = evaluation_batches(np.arange(1, size + 1, dtype=np.int32), 0, length)
    pairs = [
        pair for x, y in batches for pair in zip(x[y > 0].tolist(), y[y > 0].tolist(), strict=True)
    ]
    assert sorted(pairs) == [(token, token + 1) for token in range(size)]


def test_ranks_share_out_a_batch_and_sequences_continue():
    ids = np.arange(100, dtype=np.int32)
    whole, half = TrainingBatches(ids, 4, 5), TrainingBatches(ids, 4, 5, rank=1, ranks=2)
    assert (half[2][0] == whole[2][0][1::2]).all() and (whole[2][1] == whole[2][0] + 1).all()
    assert (whole[0][1][:, -1] == whole[1][0][:, 0]).all()


def test_an_array_may_mix_objects_and_strings(tmp_path):
    write(tmp_path, {"a.json": json.dumps([*ROWS, "], [", None], indent=1) + "\n"})
    assert "".join(formats.read_file(tmp_path / "a.json", Config())) == TEXT + "], [\n\n"


@pytest.mark.parametrize("name", ["eval", "validation_matched"])
@pytest.mark.parametrize("saved", [True, False])
def test_other_names_for_validation(name, saved, tmp_path):
    if saved:
        train, valid = (
            datasets.Dataset.from_dict({"text": x, "n": [0] * 3}) for x in (LINES, [*"abc"])
        )
        (both := datasets.DatasetDict({"train": train, name: valid})).set_format("numpy", ["n"])
        both.save_to_disk(tmp_path)
    else:
        write(tmp_path, {"train.txt": TEXT, f"{name}.txt": "a\nb\nc"})
    corpus = load_corpus(Config(str(tmp_path)))
    assert words(corpus, "train") == TOKENS and words(corpus, "valid") == " ".join(
        ["<unk> <eos>"] * 3
    )


class Refused(Exception):
    response = types.SimpleNamespace(status_code=429)


@pytest.mark.parametrize(
    "error, cause",
    [
        (Refused("Too Many Requests"), "answered 429"),
        (TimeoutError("timed out"), "timed out"),
        (ssl.SSLError(1, "certificate verify failed"), "certificate verify failed"),
    ],
)
def test_the_hubs_failure_is_named(error, cause, monkeypatch):
    monkeypatch.setattr(huggingface_hub.HfApi, "dataset_info", mock.Mock(side_effect=error))
    monkeypatch.setattr(datasets, "load_dataset", mock.Mock(side_effect=ConnectionError))
    with pytest.raises(UserError, match=cause):
        load_corpus(Config("an/example"))
