"""One library's SASRec, trained with its own sampled loss and with ours. See README.md."""

import argparse
import copy
import functools
import math
import random
import sys
import time
from pathlib import Path

import torch

HERE = Path(__file__).resolve().parent
sys.path[:0] = str(HERE.parent), str(HERE.parents[1] / "examples")
from next_item import DROPOUT, LENGTH, USERS, WIDTH, read  # noqa: E402
from study import Results  # noqa: E402

OURS = "ours"  # in place of a number of negatives for the library's own loss
LOSSES = {"replay": (OURS, 4096, 1024), "rectools": (OURS, 16, 128)}


class RePlay:
    def __init__(self, training, size, m):
        from replay.data import FeatureHint, FeatureType
        from replay.data.nn import TensorFeatureInfo, TensorSchema
        from replay.nn.loss import CESampled
        from replay.nn.sequential import SasRec
        from replay.nn.transform import UniformNegativeSamplingTransform
        from replay_loss import SampledSoftmaxLoss

        sizes = {"cardinality": size, "padding_value": size, "embedding_dim": WIDTH}
        item = TensorFeatureInfo(
            "item", FeatureType.CATEGORICAL, True, FeatureHint.ITEM_ID, **sizes
        )
        body = SasRec.from_params(TensorSchema(item), WIDTH, 1, 2, LENGTH, DROPOUT).body
        table = body.embedder.feature_embedders["item"].emb
        self.module = SasRec(body, SampledSoftmaxLoss(table) if m == OURS else CESampled())
        self.negatives = dict if m == OURS else UniformNegativeSamplingTransform(size, m)
        self.optimizer = torch.optim.Adam(self.module.parameters(), 0.001)
        self.size = size
        self.training = self.padded(training, LENGTH + 1)

    def padded(self, histories, length):
        return torch.tensor([[self.size] * (length - len(h)) + h[-length:] for h in histories])

    def train_epoch(self):
        self.module.train()
        for items in self.training[torch.randperm(len(self.training))].split(USERS):
            real = items != self.size
            batch = {"feature_tensors": {"item": items[:, :-1]}, "padding_mask": real[:, :-1]}
            batch["positive_labels"] = items[:, 1:, None]
            batch["target_padding_mask"] = real[:, :-1, None]
            self.optimizer.zero_grad()
            self.module(**self.negatives(batch))["loss"].backward()
            self.optimizer.step()

    @torch.no_grad()
    def recommend(self, histories):
        found = []
        for start in range(0, len(histories), 256):
            batch = histories[start : start + 256]
            items = self.padded(batch, LENGTH)
            logits = self.module.eval()({"item": items}, items != self.size)["logits"]
            for row, seen in zip(logits, batch, strict=True):
                row[seen] = -math.inf
            found += logits.topk(10).indices.tolist()
        return found


class RecTools:
    def __init__(self, training, size, m):
        from pytorch_lightning import Trainer
        from rectools.models import SASRecModel
        from rectools_module import SampledSoftmaxModule

        options = {"loss": "sampled_softmax", "n_negatives": m}
        if m == OURS:
            options = {"lightning_module_type": SampledSoftmaxModule}
        quiet = {"enable_checkpointing": False, "enable_progress_bar": False, "logger": False}
        options["get_trainer_func"] = lambda: Trainer(enable_model_summary=False, **quiet)
        self.model = SASRecModel(2, 1, WIDTH, DROPOUT, LENGTH, batch_size=USERS, **options)
        self.training = self.dataset(training)

    @property
    def module(self):
        return self.model.torch_model

    def dataset(self, histories):
        import pandas
        from rectools.dataset import Dataset

        rows = [(u, item, 1.0, t) for u, h in enumerate(histories) for t, item in enumerate(h)]
        frame = pandas.DataFrame(rows, columns=["user_id", "item_id", "weight", "datetime"])
        return Dataset.construct(frame.assign(datetime=pandas.to_datetime(frame.datetime)))

    def train_epoch(self):
        self.model.fit_partial(self.training, 1, 1)

    def recommend(self, histories):
        """It knows only the items that it was trained on, and skips a user who has none of them."""
        users, dataset = list(range(len(histories))), self.dataset(histories)
        found = self.model.recommend(users, dataset, 10, True, on_unsupported_targets="ignore")
        lists = found.sort_values(["user_id", "rank"]).groupby("user_id").item_id.agg(list)
        return [lists.get(user, []) for user in users]


def scores(library, histories):
    found = library.recommend([history[:-1] for history in histories])
    ranks = [top.index(h[-1]) for top, h in zip(found, histories, strict=True) if h[-1] in top]
    gain = sum(1 / math.log2(rank + 2) for rank in ranks)
    return {"hr": len(ranks) / len(histories), "ndcg": gain / len(histories)}


def run(args, m, seed):
    histories, names = read(args.file)
    held_out = [history for history in histories if len(history) > 2]
    validation = random.Random(0).sample([h[:-1] for h in held_out], min(len(held_out), 10_000))
    torch.manual_seed(seed)
    kind = {"replay": RePlay, "rectools": RecTools}[args.library]
    library = kind([h[:-2] for h in held_out if len(h) > 3], len(names), m)
    history, seconds = [], 0.0
    for epoch in range(1, args.epochs + 1):
        start = time.perf_counter()
        library.train_epoch()
        seconds += time.perf_counter() - start
        history.append({"epoch": epoch, "seconds": seconds, **scores(library, validation)})
        print(args.library, m, seed, history[-1], flush=True)
        if (best := max(history, key=lambda record: record["ndcg"])) is history[-1]:
            state = copy.deepcopy(library.module.state_dict())
    library.module.load_state_dict(state)
    test = scores(library, held_out)
    return {"threads": args.threads, "best": best, "test": test, "validation": history}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("library", choices=LOSSES)
    parser.add_argument("file", type=Path)
    parser.add_argument("--seeds", nargs="+", type=int, default=[0])
    parser.add_argument("--epochs", type=int, default=10)
    parser.add_argument("--threads", type=int, default=torch.get_num_threads())
    parser.add_argument("--out", type=Path, default=HERE, help="the folder of results.jsonl")
    args = parser.parse_args()
    torch.set_num_threads(args.threads)
    for seed in args.seeds:
        for m in LOSSES[args.library]:
            name = f"{args.library}-{m}-seed{seed}"
            Results(args.out).kept(name, functools.partial(run, args, m, seed))


if __name__ == "__main__":
    main()
