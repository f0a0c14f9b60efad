"""Text to tokens, a bounded piece at a time."""

import unicodedata
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

import regex

from ..decoding import BLOCK, open_text
from ..errors import UserError, first_line

EOS = "<eos>"
UNK = "<unk>"
LONGEST_WORD = 1 << 24  # characters with no space or line end among them

_SPACELESS = r"\p{Han}\p{Hiragana}\p{Katakana}"
_LETTERS = rf"[^\W{_SPACELESS}]+"
_WORD = regex.compile(rf"<unk>|\d+(?:[.,]\d+)+|{_LETTERS}(?:'{_LETTERS})*|\S")
_ATTACHED_PUNCTUATION = regex.compile(r"\p{L}(?:[,;:!?](?=\s)|\.(?=\n|\s+\p{Lu})|[，。、！？])")


def pieces(text: Iterable[str]) -> Iterator[str]:
    """The text in composed Unicode, cut at line ends or, within very long lines, before a space."""
    held: list[str] = []
    size = 0
    for part in text:
        held.append(part)
        size += len(part)
        if size < BLOCK:
            continue
        joined = "".join(held)
        start = 0
        while len(joined) - start >= BLOCK:
            cut = _cut(joined, start)
            if (cut or len(joined)) - start > LONGEST_WORD:
                raise UserError(f"the text has over {LONGEST_WORD:,} characters without a space")
            if not cut:
                break
            yield _cleaned(joined[start:cut])
            start = cut
        held = [joined[start:]]
        size = len(joined) - start
    if size:
        yield _cleaned("".join(held))


def _cut(text: str, start: int) -> int | None:
    end = text.rfind("\n", start, start + BLOCK)
    if end >= 0:
        return end + 1
    space = regex.compile(r"\s").search(text, start + BLOCK)
    return None if space is None else int(space.start())


def _cleaned(piece: str) -> str:
    if "\0" in piece:
        raise UserError(
            "the text holds NUL characters: it is binary data, or needs --encoding,"
            " such as --encoding utf-16-le"
        )
    try:
        piece.encode()
    except UnicodeEncodeError as error:
        half = piece[error.start]
        raise UserError(f"the text holds {half!a}, half of a character") from error
    return unicodedata.normalize("NFC", piece)


def choose_tokenizer(setting: str, training_text: Iterable[str]) -> str:
    """``whitespace``, ``words``, or the JSON of a subword tokenizer."""
    if setting in ("whitespace", "words"):
        return setting
    if setting == "auto":
        # Prose has punctuation stuck to about one word in ten; tokenised text, only abbreviations.
        sample = next(pieces(training_text), "")
        attached = len(_ATTACHED_PUNCTUATION.findall(sample))
        return "words" if attached > 0.01 * len(sample.split()) else "whitespace"
    path = Path(setting).expanduser()
    if not path.is_file():
        raise UserError(f"tokenizer must be auto, whitespace, words or a file, got {setting!r}")
    with open_text(path) as file:
        return file.read()


def describe(tokenizer: str) -> str:
    return tokenizer if tokenizer in ("whitespace", "words") else "subwords"


def tokenize(text: Iterable[str], tokenizer: str) -> Iterator[list[str]]:
    """The tokens of each piece of the text, with ``<eos>`` for every line end."""
    split = _splitter(tokenizer)
    for piece in pieces(text):
        tokens = []
        for line in split(piece.split("\n")):
            tokens += line
            tokens.append(EOS)
        yield tokens[:-1]


def _splitter(tokenizer: str) -> Callable[[list[str]], Iterable[list[str]]]:
    if tokenizer == "whitespace":
        return lambda lines: map(str.split, lines)
    if tokenizer == "words":
        return lambda lines: (_WORD.findall(line.lower().replace("’", "'")) for line in lines)
    from tokenizers import Tokenizer

    try:
        subwords = Tokenizer.from_str(tokenizer)
    except Exception as error:  # tokenizers raises nothing narrower
        raise UserError(f"--tokenizer is not a tokenizer.json: {first_line(error)}") from error
    subwords.no_truncation()
    subwords.no_padding()
    return lambda lines: (e.tokens for e in subwords.encode_batch(lines, add_special_tokens=False))
