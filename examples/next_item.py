"""Next-item recommendation with SASRec (Kang and McAuley, 2018), on a file of your own.

    python examples/next_item.py interactions.txt

The file is CSV or JSON lines, with a user, an item and perhaps a time: see interactions.py. The
last item of each user is the test, and the one before it the validation. Items that a user has
seen are not recommended again. If the test is such an item, it is ranked all the same.
"""

import argparse
import copy
import random
import sys
import time
from pathlib import Path

import torch
import torch.nn.functional as F
from torch import nn

from sampled_softmax import SampledSoftmax
from sampled_softmax.optim import RowAdam

sys.path.append(str(Path(__file__).parent))
from interactions import read

WIDTH, LENGTH, DROPOUT, USERS = 64, 50, 0.1, 128


def pack(histories):
    """Most histories are short, so they share rows of LENGTH places. Returns the items, in the
    order given, and for each its position in its history and its place in the rows."""
    starts, free = [], []
    for history in histories:
        row = next((row for row, room in enumerate(free) if room >= len(history)), len(free))
        free += [LENGTH] * (row == len(free))
        starts.append((row + 1) * LENGTH - free[row])
        free[row] -= len(history)
    items = torch.tensor([item for history in histories for item in history])
    lengths = torch.tensor([len(history) for history in histories])
    positions = torch.arange(len(items)) - (lengths.cumsum(0) - lengths).repeat_interleave(lengths)
    return items, positions, torch.tensor(starts).repeat_interleave(lengths) + positions


class Block(nn.Module):
    def __init__(self):
        super().__init__()
        self.before, self.after = nn.LayerNorm(WIDTH, 1e-8), nn.LayerNorm(WIDTH, 1e-8)
        self.attention = nn.MultiheadAttention(WIDTH, 1, DROPOUT, batch_first=True)
        first, second = nn.Linear(WIDTH, WIDTH), nn.Linear(WIDTH, WIDTH)
        self.mix = nn.Sequential(first, nn.Dropout(DROPOUT), nn.ReLU(), second, nn.Dropout(DROPOUT))

    def forward(self, x, unseen):
        query = self.before(x)
        x = self.after(query + self.attention(query, x, x, attn_mask=unseen, need_weights=False)[0])
        return x + self.mix(x)


class SASRec(nn.Module):
    def __init__(self, head):
        super().__init__()
        self.items = nn.Embedding(head.num_classes, WIDTH, sparse=head.sparse)
        self.positions = nn.Embedding(LENGTH, WIDTH)
        self.blocks, self.norm = nn.ModuleList([Block(), Block()]), nn.LayerNorm(WIDTH, 1e-8)
        for module in self.modules():
            if isinstance(module, nn.Linear | nn.Embedding):
                nn.init.normal_(module.weight, std=0.02)
            if isinstance(module, nn.Linear):
                nn.init.zeros_(module.bias)
        self.head = head
        head.weight = self.items.weight

    def forward(self, histories):
        """The hidden state after each item of each history, (items, WIDTH)."""
        items, positions, places = pack(histories)
        x = self.items(items) * WIDTH**0.5 + self.positions(positions)
        size = (int(places.max()) // LENGTH + 1) * LENGTH
        x = x.new_zeros(size, WIDTH).index_copy(0, places, F.dropout(x, DROPOUT, self.training))
        reach = places.new_zeros(size).index_copy(0, places, positions).view(-1, LENGTH, 1)
        back = torch.arange(LENGTH)[:, None] - torch.arange(LENGTH)
        x, unseen = x.view(-1, LENGTH, WIDTH), (back < 0) | (back > reach)
        for block in self.blocks:
            x = block(x, unseen)
        return self.norm(x.flatten(0, 1).index_select(0, places))

    def latest(self, histories):
        """Each user's state now, and the items that they have seen, padded with −1."""
        recent = [history[-LENGTH:] for history in histories]
        ends = torch.tensor([len(history) for history in recent]).cumsum(0) - 1
        seen = nn.utils.rnn.pad_sequence(list(map(torch.tensor, histories)), True, -1)
        return self(recent)[ends], seen


def so_far(histories):
    """For each item of each history, those up to it, padded with −1."""
    items = nn.utils.rnn.pad_sequence(list(map(torch.tensor, histories)), True, -1)
    users, positions = (items >= 0).nonzero(as_tuple=True)
    return items[users].where(torch.arange(items.shape[1]) <= positions[:, None], -1)


def train_epoch(model, optimizer, histories, excludes=False):
    """With ``excludes``, the items that a user has seen so far leave the softmax."""
    model.train()
    for users in torch.randperm(len(histories)).split(USERS):
        batch = [histories[user][-LENGTH - 1 :] for user in users.tolist()]
        following = torch.tensor([item for history in batch for item in history[1:]])
        given = [history[:-1] for history in batch]
        optimizer.zero_grad()
        model.head(model(given), following, exclude=so_far(given) if excludes else None).backward()
        optimizer.step()


@torch.no_grad()
def evaluate(model, histories):
    """How each history's last item ranks among all that its user has not seen."""
    model.eval()
    ranks = []
    for start in range(0, len(histories), 512):
        batch = histories[start : start + 512]
        hidden, seen = model.latest([history[:-1] for history in batch])
        last = torch.tensor([history[-1] for history in batch])
        ranks.append(model.head.rank(hidden, last, exclude=seen))
    rank = torch.cat(ranks)
    hit, gain = (rank < 10).double(), (rank < 10) / torch.log2(rank + 2.0)
    return {"hr": float(hit.mean()), "ndcg": float(gain.mean())}


def fit(model, histories, epochs=100, patience=4, lr=0.001, eps=1e-8, excludes=False):
    """Yields a record of each epoch, and leaves the model as it was at its best on validation.

    ``eps`` is Adam's on the item table.
    """
    table = model.items.weight
    others = [param for param in model.parameters() if param is not table]
    optimizer = RowAdam([{"params": [table], "eps": eps}, {"params": others}], lr)
    seconds, best = 0.0, (-1.0, 0, None)
    training = [history[:-2] for history in histories if len(history) > 3]
    validation = [history[:-1] for history in histories if len(history) > 2]
    validation = random.Random(0).sample(validation, min(len(validation), 10_000))
    for epoch in range(1, epochs + 1):
        start = time.perf_counter()
        train_epoch(model, optimizer, training, excludes)
        seconds += time.perf_counter() - start
        scores = evaluate(model, validation)
        if scores["ndcg"] > best[0]:
            best = scores["ndcg"], epoch, copy.deepcopy(model.state_dict())
        yield {"epoch": epoch, "seconds": seconds, **scores}
        if epoch - best[1] >= patience:
            break
    model.load_state_dict(best[2])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        usage="%(prog)s file [--epochs N] [--columns USER ITEM [TIME]] [--encoding NAME]",
        description=__doc__,
        formatter_class=argparse.RawTextHelpFormatter,
    )
    parser.add_argument("file")
    parser.add_argument("--epochs", type=int, default=100, help="at most")
    parser.add_argument("--columns", nargs="+", metavar="NAME", help="USER ITEM [TIME]")
    parser.add_argument("--encoding", default="utf-8-sig", help="the file's, if it is not UTF-8")
    args = parser.parse_args()
    if args.epochs < 1:
        parser.error("--epochs must be at least 1")
    try:
        histories, names = read(args.file, args.columns, args.encoding)
    except UnicodeError:
        sys.exit(f"{args.file} has another encoding: give it, as in --encoding utf-16 or cp1252")
    except (OSError, EOFError, LookupError, ValueError) as error:
        sys.exit(f"{args.file}: {error}")
    print(f"{len(histories)} users, {len(names)} items, {sum(map(len, histories))} interactions")

    torch.manual_seed(0)
    model = SASRec(SampledSoftmax(WIDTH, len(names), bias=False, sparse=True))
    for record in fit(model, histories, args.epochs):
        print("epoch {epoch}: validation NDCG@10 {ndcg:.4f}".format(**record))
    scores = evaluate(model, [history for history in histories if len(history) > 2])
    print("test: HR@10 {hr:.4f}, NDCG@10 {ndcg:.4f}".format(**scores))

    hidden, seen = model.latest(histories[:1])
    ids = model.head.topk(hidden, min(10, len(names)), exclude=seen).indices[0]
    print("next for the first user:", *(names[item] for item in ids if item >= 0))
