"""Time and peak memory of tokenising a text, and of ten copies of it. Needs Linux."""

import os
import sys
import tempfile
import time
from pathlib import Path

from sampled_softmax.harness.bench.worker import peak_meter
from sampled_softmax.harness.config import Config
from sampled_softmax.harness.data.corpus import load_corpus

source = Path(sys.argv[1])
with tempfile.TemporaryDirectory() as folder:
    os.environ["SAMPLED_SOFTMAX_CACHE"] = folder
    paths = {copies: Path(folder, f"{copies}.txt") for copies in (1, 10)}
    for copies, path in paths.items():
        path.write_bytes(source.read_bytes() * copies)
    peak = peak_meter("cpu")
    for copies, state in ((1, "new"), (10, "new"), (10, "cached")):
        start = time.perf_counter()
        tokens = sum(map(len, load_corpus(Config(str(paths[copies]))).splits.values()))
        seconds, size = time.perf_counter() - start, paths[copies].stat().st_size / 1e6
        print(f"{size:.0f} MB, {state}: {tokens:,} tokens, {seconds:.1f} s, peak {peak():.0f} MB")
