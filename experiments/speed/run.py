"""Run the benchmarks that results.jsonl lacks, one after another. Other flags go to bench."""

import json
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from study import command, measure_missing


def bench(options, contenders=""):
    def measure(out, flags):
        chosen = ["--contenders", *contenders.split()] if contenders else []
        command("bench", "--out", out, "--overwrite", *options.split(), *flags, *chosen)
        return json.loads((out / "bench.json").read_text())

    return measure


# All contenders together would not fit in memory at A and B, and at C only the closest ones do.
CLOSEST = "ours ours-bfloat16 matmuls tensorflow"
RUNS = {
    "layer": bench(
        "--shapes A B D --rounds 15",
        f"{CLOSEST} ours-dense zeroing ours-unreduced ours-avx2 ours-torch ours-torch-avx2"
        " ours-adaptive autograd",
    ),
    "large": bench("--shapes C --rounds 9", f"{CLOSEST} autograd adaptive-softmax"),
    "full": bench(
        "--shapes A B --rounds 3", "ours adaptive-softmax ours-exact linear-cross-entropy full"
    ),
    "thinned": bench("--shapes B C F --rounds 15", "ours-thinned ours matmul tensorflow"),
    "thinned-bfloat16": bench(  # for a processor that has it
        "--shapes B C F --rounds 15",
        "ours-thinned ours matmul tensorflow ours-thinned-bfloat16 ours-bfloat16",
    ),
    "thinned-torch": bench("--shapes C F --rounds 9", "ours-thinned-torch ours-torch"),
    "thinned-memory": bench("--shapes C F --rounds 9", "ours-thinned-fixed ours-fixed"),
    "thinned-exact": bench(
        "--shapes 1024,128,33278,33278 --rounds 15", "ours-thinned ours-thinned-dense ours-exact"
    ),
    "excluding": bench(
        "--shapes F --rounds 31", "ours ours-excluding ours-thinned ours-thinned-excluding"
    ),
    "whole-step": bench("--suite step --shapes A B D E --rounds 5", "ours-step"),
    "step": bench("--suite step --rounds 6", "ours-step"),
    "indexed": bench(
        "--suite step --shapes 1024,64,50000,128 1024,64,50000,64 1024,64,50000,32 --rounds 5",
        "ours-indexed ours-4096 ours-step",
    ),
    "scoring": bench(
        "--suite step --shapes 1024,64,200000,512 --rounds 9", "ours-step ours-cosine ours-capped"
    ),
    "exact": bench("--suite exact --rounds 3"),
}

if __name__ == "__main__":
    measure_missing("speed", __doc__, RUNS, figures={"layer": "bench.png"})
