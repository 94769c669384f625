"""Text as people save it, the token cache, and the order of batches."""

import json
import tracemalloc

import numpy as np
import pytest

from ds_collage.training import text, tokenizing
from ds_collage.training.corpus import Sequences

LINES = [f"Line {number}: the café’s “naïve” crème costs {number} €." for number in range(4000)]
PLAIN = "\n".join(LINES) + "\n"
RECORDS = "\n".join(json.dumps({"id": 1, "text": line}, ensure_ascii=False) for line in LINES)
BYTES = tokenizing.tokenizer(None)


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.txt", PLAIN.encode("utf-8-sig")),
        ("a.txt", PLAIN.replace("\n", "\r\n").encode("utf-16")),
        ("a.txt", PLAIN.encode("utf-16-le")),
        ("a.txt", PLAIN.encode("utf-32")),
        ("a.txt", PLAIN.encode("utf-32-be")),
        ("a.txt", PLAIN.replace("\n", "\r").encode("cp1252")),
        ("a.txt", PLAIN.rstrip().encode()),
        ("a.jsonl", RECORDS.replace("\n", "\r\n\r\n").encode("utf-8-sig")),
        ("a.json", RECORDS.encode("utf-16")),
    ],
    ids=range(9),
)
def test_every_form_gives_the_same_pieces_and_tokens(tmp_path, name, content):
    (tmp_path / name).write_bytes(content)
    (tmp_path / "clean").write_bytes(PLAIN.encode())
    assert list(text.read(tmp_path / name)) == list(text.read(tmp_path / "clean"))
    assert text.tokens(tmp_path / name, BYTES).tobytes() == PLAIN.encode()


@pytest.mark.parametrize(
    ("name", "content", "options", "message"),
    [
        ("a.txt", "Все счастливые семьи похожи".encode("cp1251"), {}, "several legacy code pages.*--encoding"),
        ("a.txt", PLAIN.encode() + b"\xe9", {}, "partly UTF-8"),
        ("a.txt", PLAIN.encode("cp1252"), {"encoding": "utf-8"}, "not in the encoding utf-8"),
        ("a.txt", b"text", {"encoding": "klingon"}, "klingon"),
        ("a.txt", bytes(range(256)), {}, "binary"),
        ("a.txt", b"", {}, "empty"),
        ("a.jsonl", b'{"text": "a"}\n{"text": ', {}, "line 2, is not JSON"),
        ("a.jsonl", b'{"body": "a"}', {}, "keys are: body.*--text-key"),
        ("a.json", b'[{"text": "a"}]', {}, "one JSON document"),
    ],
    ids=range(9),
)
def test_what_is_ambiguous_or_broken_is_named_and_not_cached(tmp_path, name, content, options, message):
    (tmp_path / name).write_bytes(content)
    for _ in range(2):
        with pytest.raises(ValueError, match=message):
            text.tokens(tmp_path / name, BYTES, **options)


@pytest.mark.filterwarnings("ignore:.*read as Windows-1252")
@pytest.mark.parametrize("words", ["Instruction «\xa0%s\xa0» n'est pas reconnue.\n", "aðvörun\n", "NÉV\n"])
def test_western_text_that_the_guesser_rejects_is_read(tmp_path, words):
    (tmp_path / "a.txt").write_bytes(words.encode("cp1252"))
    assert text.tokens(tmp_path / "a.txt", BYTES).tobytes() == words.encode()


def test_text_that_only_looks_western_gets_a_warning(tmp_path):
    words = "Yarın kar yağacağını şimdi öğrendim, bu yüzden evde kalıp bir şeyler okuyacağım.\n" * 20
    (tmp_path / "a.txt").write_bytes(words.encode("cp1254"))
    with pytest.warns(UserWarning, match="read as Windows-1252, but may be in cp1254.*--encoding"):
        text.tokens(tmp_path / "a.txt", BYTES)


def test_a_named_code_page_is_read_and_a_changed_file_is_read_again(tmp_path):
    for words in ("Все счастливые семьи\n", "похожи друг на друга!\n"):
        (tmp_path / "a.txt").write_bytes(words.encode("cp1251"))
        assert text.tokens(tmp_path / "a.txt", BYTES, "cp1251").tobytes() == words.encode()


def test_memory_does_not_grow_with_the_file_even_if_it_is_one_line(tmp_path):
    (tmp_path / "large.txt").write_text("x" * 40_000_000)
    tracemalloc.start()
    count = len(text.tokens(tmp_path / "large.txt", BYTES))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert count == 40_000_001
    assert peak < 8_000_000


@pytest.mark.parametrize("count", [1, 2, 3, 6, 97, 360])
def test_each_epoch_visits_every_sequence_once(count):
    sequences = Sequences(np.arange(count), 1, "numbers")
    for epoch in range(3):
        assert sorted(sequences.shuffled(epoch * count, count, seed=0).flatten().tolist()) == list(range(count))
