"""A run's settings: one typed table, filled from defaults, then a TOML file, then flags."""

import codecs
import dataclasses
import math
import tomllib
import typing
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .decoding import open_text
from .errors import UserError, unknown

Rule = tuple[str, Callable[[Any], bool]]
POSITIVE: Rule = ("positive", lambda value: 0 < value < math.inf)
NOT_NEGATIVE: Rule = ("at least 0", lambda value: 0 <= value < math.inf)
FRACTION: Rule = ("at least 0 and below 1", lambda value: 0 <= value < 1)
SEED: Rule = ("in [0, 2**32)", lambda value: 0 <= value < 2**32)
TUNABLE: Rule = (
    "positive or auto",
    lambda value: value == "auto" if isinstance(value, str) else 0 < value < math.inf,
)
SAMPLES: Rule = (
    "positive, auto or all",
    lambda value: value in ("auto", "all") if isinstance(value, str) else value > 0,
)


def count_or_name(text: str) -> int | str:
    return int(text) if text.removeprefix("-").isdecimal() else text


def number_or_name(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def one_of(*choices: str) -> Rule:
    return f"one of {', '.join(choices)}", lambda value: value in choices


def key(default: Any, help: str, rule: Rule | None = None) -> Any:
    return dataclasses.field(default=default, metadata={"help": help, "rule": rule})


@dataclass(frozen=True)
class Config:
    data: str = key("", "a file, a folder or a hub name; by default the State of the Union")
    data_config: str = key("", "the hub dataset's configuration")
    column: str = key("", "the text column of a table; by default 'text'")
    encoding: str = key("", "the files' encoding if it is not UTF-8, such as utf-16 or cp1252")
    tokenizer: str = key("auto", "auto, whitespace, words, or the path of a tokenizer.json")
    max_vocab: int = key(0, "keep this many of the commonest words; 0 keeps all", NOT_NEGATIVE)

    model: str = key("lstm", "the network", one_of("lstm", "transformer"))
    width: int = key(128, "width of embeddings and hidden states", POSITIVE)
    layers: int = key(1, "number of layers", POSITIVE)
    heads: int = key(4, "the Transformer's attention heads", POSITIVE)
    dropout: float = key(0.0, "dropout rate", FRACTION)
    tied: bool = key(False, "share the embedding's table with the output layer")

    method: str = key("default", "the method to train with: NAME or NAME:option=value,...")
    methods: tuple[str, ...] = key(
        ("full", "importance", "css", "tensorflow", "default", "indexed"), "the methods to compare"
    )
    num_samples: int | str = key("auto", "candidates for each row", SAMPLES)
    seeds: tuple[int, ...] = key((0,), "a run for each", SEED)

    steps: int = key(600, "training steps", POSITIVE)
    seconds: float = key(0.0, "train for this long instead of for --steps", NOT_NEGATIVE)
    batch_size: int = key(32, "sequences in a step, over all processes", POSITIVE)
    sequence_length: int = key(32, "tokens in a sequence", POSITIVE)
    lr: float | str = key(0.01, "learning rate, which falls linearly to 0; auto tunes it", TUNABLE)
    eps: float | str = key(1e-8, "Adam's eps on the tables; auto tunes it", TUNABLE)
    clip: float = key(1.0, "largest gradient norm", POSITIVE)
    evals: int = key(4, "validation passes in a run, evenly spaced", POSITIVE)
    test: bool = key(True, "report perplexity on the test split at the end")

    device: str = key("cpu", "a torch device, such as cpu or cuda")
    precision: str = key("float32", "of training", one_of("float32", "bfloat16", "float16"))
    threads: int = key(0, "CPU threads; 0 leaves the choice to torch", NOT_NEGATIVE)
    checkpoint_seconds: float = key(30.0, "training time between checkpoints", NOT_NEGATIVE)
    tensorboard: bool = key(False, "also log metrics for TensorBoard")

    def __post_init__(self) -> None:
        if self.model == "transformer" and self.width % self.heads:
            raise UserError(f"width {self.width} must be a multiple of heads {self.heads}")
        if 0 < self.max_vocab < 3:
            raise UserError("max_vocab must leave room for <eos>, <unk> and a word: at least 3")
        try:
            codecs.getincrementaldecoder(self.encoding or "utf-8")
            "a".encode(self.encoding or "utf-8")
        except LookupError:
            raise UserError(f"unknown encoding {self.encoding!r}; try cp1252") from None


KEYS = {field.name: field for field in dataclasses.fields(Config)}


def updated(config: Config, values: Mapping[str, Any]) -> Config:
    """``config`` with ``values`` in place of its own, each checked for name, type and range."""
    return dataclasses.replace(config, **{name: checked(name, values[name]) for name in values})


def item_type(name: str) -> Any:
    return (typing.get_args(KEYS[name].type) or [KEYS[name].type])[0]


def checked(name: str, value: Any) -> Any:
    if name not in KEYS:
        raise unknown("config key", name, KEYS)
    if not isinstance(KEYS[name].default, tuple):
        return _checked_item(name, value)
    items = [
        _checked_item(name, v) for v in (value if isinstance(value, list | tuple) else [value])
    ]
    if not items or len(set(items)) < len(items):
        raise UserError(f"{name} must list at least one value and none twice, got {items}")
    return tuple(items)


def _checked_item(name: str, value: Any) -> Any:
    kind = item_type(name)
    rule = KEYS[name].metadata["rule"]
    if kind is float and type(value) is int:
        value = float(value)
    if type(value) not in (kind, *typing.get_args(KEYS[name].type)):
        raise UserError(f"{name} must be of type {kind.__name__}, got {value!r}")
    if rule and not rule[1](value):
        raise UserError(f"{name} must be {rule[0]}, got {value!r}")
    return value


def read_toml(path: Path) -> dict[str, Any]:
    with open_text(path) as file:
        text = file.read()
    try:
        values = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        hint = "; put Windows paths in 'single quotes'" if "\\" in text else ""
        raise UserError(f"{path} is not valid TOML: {error}{hint}") from error
    for name, value in values.items():
        if isinstance(value, str) and not value.isprintable() and "\\" in text:
            raise UserError(f"{path}: {name} = {value!r}; put Windows paths in 'single quotes'")
    return {name.replace("-", "_"): value for name, value in values.items()}
