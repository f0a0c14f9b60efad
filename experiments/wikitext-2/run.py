"""The WikiText-2 quality study. Each phase can be stopped and started again; see README.md."""

import json
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from sampled_softmax.harness.config import Config, read_toml, updated
from sampled_softmax.harness.data.corpus import load_corpus
from sampled_softmax.harness.training.methods import parse_method
from sampled_softmax.harness.training.trainer import Trainer

HERE = Path(__file__).resolve().parent
sys.path.insert(0, str(HERE.parent))
from study import SEEDS, Study, best_rate, parser_for, with_rate  # noqa: E402

EPOCH = 2039
UNSAMPLED = ["full", "adaptive-softmax"]
SIZES = {
    "tensorflow": (512, 128, 32),
    "default": (512, 128, 32, 16),
    "adaptive": (64, 32),
    "indexed": (32, 16),
    **dict.fromkeys(("css", "css-bernoulli", "importance"), (512,)),
}
SAMPLED = [f"{name}:num_samples={m}" for name, sizes in SIZES.items() for m in sizes]
TIMED = ["default:num_samples=512", "adaptive:num_samples=64", "indexed:num_samples=32"]
GROUPED = [f"default:num_samples={m},groups={g}" for m in (32, 128, 512) for g in (1, 4, 16, 64)]


def tuned(study, method):
    return study.tuned(method, "--steps", EPOCH)


def seeds(study, method):
    """Any number of groups takes the rate that was tuned for the default number."""
    lr = best_rate(tuned(study, method.partition(",groups")[0]))
    return [study.one("final", method, lr, seed) for seed in SEEDS]


def timed(study):
    labels = [with_rate(each, best_rate(tuned(study, each))) for each in TIMED + UNSAMPLED[::-1]]
    return study.runs("compare", "timed", "--methods", *labels)


def step_seconds(study):
    """After 300 steps each, the methods take turns of 40 steps, so that drift hits them alike."""
    path = study.out / "steps.json"
    if not path.exists():
        config = updated(Config(), read_toml(study.config))
        config = updated(config, {"data": study.data or config.data})
        corpus, labels = load_corpus(config), SAMPLED + GROUPED
        trainers = [Trainer(config, corpus, parse_method(each, config), 0) for each in labels]
        seconds = dict.fromkeys(labels, 0.0)
        for turn in range(-1, 20):
            for label, trainer in zip(labels, trainers, strict=True):
                start = time.perf_counter()
                for _ in range(40 if turn >= 0 else 300):
                    trainer.step()
                seconds[label] += (time.perf_counter() - start) / 800 * (turn >= 0)
        path.write_text(json.dumps(seconds))
    return json.loads(path.read_text())


def main():
    parser = parser_for("wikitext-2", __doc__, ["seeds", "timed", "collect"])
    parser.add_argument("--only", nargs="+", help="methods, as this script spells them")
    args = parser.parse_args()
    study = Study(args.config, args.out, args.data)
    if args.phase == "seeds":
        with ThreadPoolExecutor(args.jobs) as pool:
            for methods in [args.only] if args.only else [UNSAMPLED + SAMPLED, GROUPED]:
                list(pool.map(lambda method: seeds(study, method), methods))
    elif args.phase == "timed":
        timed(study), step_seconds(study)
    else:
        results = {
            "format": 1,
            "tuning": {method: tuned(study, method) for method in UNSAMPLED + SAMPLED},
            "timed": timed(study),
            "step_seconds": step_seconds(study),
            "seeds": [run for each in UNSAMPLED + SAMPLED + GROUPED for run in seeds(study, each)],
        }
        (HERE / "results.json").write_text(json.dumps(results, indent=1) + "\n")


if __name__ == "__main__":
    main()
