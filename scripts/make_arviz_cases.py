"""Write tests/data/arviz.json: log-weights, and the tail index that ArviZ gives them.

Run it with a Python that has arviz==0.23.4.
"""

import json
from pathlib import Path

import arviz
import numpy as np

rng = np.random.default_rng(0)
samples = [
    *(k * rng.exponential(size=n) for k, n in [(0.2, 60), (0.5, 400), (0.9, 1000), (1.5, 300)]),
    rng.normal(size=500),
    np.log(rng.uniform(size=200)),
]
cases = [
    {"log_weights": each.round(5).tolist(), "k": float(arviz.psislw(each.round(5))[1])}
    for each in samples
]
path = Path(__file__).parents[1] / "tests" / "data" / "arviz.json"
path.write_text(json.dumps({"arviz": arviz.__version__, "cases": cases}) + "\n")
