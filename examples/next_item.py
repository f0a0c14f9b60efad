"""Next-item recommendation with SASRec (Kang and McAuley, 2018), on a file of your own.

    python examples/next_item.py interactions.txt

Each line has a user and an item, or a header names those two among more columns, and titles may
stand above it. A user's lines are in time order. The last item of each user is the test, and the
one before it the validation.
"""

import argparse
import copy
import csv
import random
import re
import sys
import time
from pathlib import Path

import torch
import torch.nn.functional as F
from torch import nn

from sampled_softmax import SampledSoftmax
from sampled_softmax.optim import RowAdam

WIDTH, LENGTH, DROPOUT, USERS = 64, 50, 0.1, 128
# A line, which goes on past any line break inside a quoted field
LINE = re.compile(r'(?:(?<![^\t;,\n])(?:"[^"]*")+(?=[\t;,\n])|.)*\n')


def split(line, marks):
    """A line's fields, parted by the first of these marks that it has, or else by white space."""
    unquoted = re.sub('"[^"]*"', "", line)
    mark = next((mark for mark in marks if mark in unquoted), None)
    fields = next(csv.reader([line], delimiter=mark, skipinitialspace=True)) if mark else None
    return [field.strip('" \t\n') for field in fields or line.split()]


def columns(fields):
    """The user's column, the item's and the number of columns, if these fields are a header."""
    names = [re.sub(r"[ _-]?id$", "", field.lower()) for field in fields]
    if "user" in names and "item" in names:
        return names.index("user"), names.index("item"), len(names)


def table(text):
    """The columns, and each row's line number and fields. It says which lines it leaves out."""
    marks, header, rows, unread, end = "\t;,", None, [], [], 0
    for line in LINE.findall(re.sub(r"\r\n?", "\n", text) + "\n"):
        number, end = end + 1, end + line.count("\n")
        if not rows and (hint := re.fullmatch(r"(?i)sep=(.)[\s;,]*", line)):  # Excel's
            marks = hint[1]
        elif re.match(r"#(?![\t;,])", line):
            unread.append(number)
        elif found := columns(fields := split(line, marks)):
            # A title or two may be as wide as the header. More such lines are data.
            wide = sum(sum(map(bool, row)) >= sum(map(bool, fields)) for _, row in rows)
            if header or wide > 2 or len(rows) > 100:
                raise ValueError(f"line {number} is a header, but there is data above it")
            unread += [above for above, _ in rows]
            marks, header, rows = sorted(marks, key=line.count, reverse=True), found, []
        elif any(fields):
            rows.append((number, fields))
    if unread:
        shown = ", ".join(map(str, sorted(unread)[:9])) + ", ..." * (len(unread) > 9)
        note = f"titles or comments, not read: line {shown} ({len(unread)} in all)"
        print(note, file=sys.stderr)
    return header or (0, 1, 2), rows


def read(path):
    """Each user's items, as numbers from 0, and the items' names."""
    data = Path(path).read_bytes()
    text = data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
    histories, items, ((user, item, width), rows) = {}, {}, table(text)
    for number, fields in rows:
        if len(fields) < width or any(fields[width:]) or not (fields[user] and fields[item]):
            raise ValueError(f"line {number} must have a user and an item, got {fields!s:.60}")
        histories.setdefault(fields[user], []).append(items.setdefault(fields[item], len(items)))
    if not any(len(history) > 3 for history in histories.values()):
        raise ValueError("no user has the 4 items that training, validation and test need")
    return list(histories.values()), list(items)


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


def train_epoch(model, optimizer, histories):
    model.train()
    for users in torch.randperm(len(histories)).split(USERS):
        batch = [histories[user][-LENGTH - 1 :] for user in users.tolist()]
        following = torch.tensor([item for history in batch for item in history[1:]])
        optimizer.zero_grad()
        model.head(model([history[:-1] for history in batch]), following).backward()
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


def fit(model, histories, epochs=100, patience=4, lr=0.001):
    """Yields a record of each epoch, and leaves the model as it was at its best on validation."""
    optimizer, seconds, best = RowAdam(model.parameters(), lr), 0.0, (-1.0, 0, None)
    training = [history[:-2] for history in histories if len(history) > 3]
    validation = [history[:-1] for history in histories if len(history) > 2]
    validation = random.Random(0).sample(validation, min(len(validation), 10_000))
    for epoch in range(1, epochs + 1):
        start = time.perf_counter()
        train_epoch(model, optimizer, training)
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
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("file")
    parser.add_argument("--epochs", type=int, default=100, help="at most")
    args = parser.parse_args()
    try:
        histories, names = read(args.file)
    except (OSError, ValueError) as error:
        sys.exit(f"{args.file}: {error}")
    print(f"{len(histories)} users, {len(names)} items, {sum(map(len, histories))} interactions")

    torch.manual_seed(0)
    sizes = {"num_samples": 8192, "gradient_samples": 32}
    model = SASRec(SampledSoftmax(WIDTH, len(names), bias=False, sparse=True, **sizes))
    for record in fit(model, histories, args.epochs):
        print("epoch {epoch}: validation NDCG@10 {ndcg:.4f}".format(**record))
    scores = evaluate(model, [history for history in histories if len(history) > 2])
    print("test: HR@10 {hr:.4f}, NDCG@10 {ndcg:.4f}".format(**scores))

    hidden, seen = model.latest(histories[:1])
    ids = model.head.topk(hidden, min(10, len(names)), exclude=seen).indices[0]
    print("next for the first user:", *(names[item] for item in ids if item >= 0))
