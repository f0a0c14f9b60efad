"""The language models: an embedding, an LSTM or a Transformer, and a method's output layer."""

import math

import torch
from torch import Tensor, nn

from ..config import Config
from ..data.corpus import Ids
from .batches import PADDING, evaluation_batches
from .methods import Method, build_head, start_at_unigram

State = tuple[Tensor, ...]  # what a batch hands to the next; empty at the start of a text


class LSTM(nn.Module):
    def __init__(self, config: Config) -> None:
        super().__init__()
        between = config.dropout if config.layers > 1 else 0.0
        self.lstm = nn.LSTM(config.width, config.width, config.layers, True, True, between)

    def forward(self, x: Tensor, state: State) -> tuple[Tensor, State]:
        if x.is_cpu:  # oneDNN's LSTM needs instructions for half precision that few CPUs have
            with torch.autocast("cpu", enabled=False):
                x, state = self.lstm(x, state or None)
        else:
            x, state = self.lstm(x, state or None)
        return x, tuple(each.detach() for each in state)


class Transformer(nn.Module):
    """Causal and pre-norm. It sees one sequence at a time, so it carries no state."""

    def __init__(self, config: Config) -> None:
        super().__init__()
        width = config.width
        self.positions = nn.Parameter(0.02 * torch.randn(config.sequence_length, width))
        self.blocks = nn.ModuleList(
            nn.TransformerEncoderLayer(
                width, config.heads, 4 * width, config.dropout, batch_first=True, norm_first=True
            )
            for _ in range(config.layers)
        )
        self.norm = nn.LayerNorm(width)

    def forward(self, x: Tensor, state: State) -> tuple[Tensor, State]:
        mask = nn.Transformer.generate_square_subsequent_mask(x.shape[1], x.device)
        x = x + self.positions[: x.shape[1]]
        for block in self.blocks:
            x = block(x, mask, is_causal=True)
        return self.norm(x), ()


class LanguageModel(nn.Module):
    """Under one seed, all methods start from the same weights: the output layer is built last."""

    def __init__(self, config: Config, method: Method, counts: list[int]) -> None:
        super().__init__()
        dense = config.tied and method.name == "full"
        self.embedding = nn.Embedding(len(counts), config.width, sparse=not dense)
        nn.init.uniform_(self.embedding.weight, -0.1, 0.1)
        self.body = LSTM(config) if config.model == "lstm" else Transformer(config)
        self.dropout_rate = config.dropout
        self.head = build_head(method, config.width, torch.tensor(counts))
        start_at_unigram(self.head, torch.tensor(counts))
        if config.tied:
            self.head.weight = self.embedding.weight

    def dropout(self, x: Tensor) -> Tensor:
        """One mask for a whole sequence. A mask for each token would cost as much as the loss."""
        if not (self.training and self.dropout_rate):
            return x
        return x * nn.functional.dropout(torch.ones_like(x[:, :1]), self.dropout_rate)

    def hidden(self, tokens: Tensor, state: State) -> tuple[Tensor, State]:
        x, state = self.body(self.dropout(self.embedding(tokens)), state)
        return self.dropout(x), state

    def forward(self, tokens: Tensor, targets: Tensor, state: State) -> tuple[Tensor, State]:
        hidden, state = self.hidden(tokens, state)
        return self.head(hidden, targets), state

    @torch.no_grad()
    def perplexity(self, ids: Ids, eos: int, length: int) -> float:
        """Under the exact softmax, in float32, over every token."""
        device = self.embedding.weight.device
        training = self.training
        self.eval()
        total = 0.0
        state = State()
        for tokens, targets in evaluation_batches(ids, eos, length):
            loss, state = self(tokens.to(device), targets.to(device), state)
            total += float(loss) * int((targets != PADDING).sum())
        self.train(training)
        return math.inf if not total / len(ids) < 700 else math.exp(total / len(ids))
