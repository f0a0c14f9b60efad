"""Tests and times the library on a CUDA card, and writes one results file.

Each part runs in processes of its own and has a share of the time, so that a failure, a missing
package or a hang costs only that part. On the CPU all of it runs at tiny sizes, which checks this
script and measures nothing.
"""

import argparse
import contextlib
import importlib.util
import json
import os
import platform
import re
import signal
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from importlib import metadata
from pathlib import Path
from xml.etree import ElementTree

import torch

ROOT = Path(__file__).parents[2]
OUT_OF_TIME = "out of time: give it more --minutes"
KERNELS = ("torch", "triton")
PACKAGES = "torch triton transformers liger-kernel cut-cross-entropy quack-kernels".split()  # noqa: SIM905
# The most telling first, in case time runs out
TESTS = [
    "kernels",
    "distributed",
    "optim",
    "patch",
    "layer",
    "loss",
    "compat",
    "sampling",
    "proposals",
]
TINY_TESTS = ["optim/test_shared_gradients.py", "patch/test_patch.py::test_a_computed_weight"]
CATALOGUE = "ours-torch ours-triton ours-thinned-torch ours-thinned-triton autograd".split()  # noqa: SIM905
# Suite, contenders (none for all), shapes, and the tiny shape
BENCHMARKS = [
    ("language", [], ["8192,1024,151936,8192"], "8,16,64,16"),
    ("layer", CATALOGUE, ["16384,64,1000000,8192", "1024,128,100000,512"], "8,16,64,16"),
]


class Check:
    def __init__(self, device, minutes, scratch):
        self.device, self.is_tiny, self.scratch = device, device == "cpu", scratch
        self.end = time.monotonic() + 60 * minutes

    def deadline(self, share):
        """For a part that may take this share of the time that is left."""
        return time.monotonic() + share * (self.end - time.monotonic())

    def python(self, deadline, *arguments, kernel=""):
        """What went wrong, or None."""
        variables = {"SAMPLED_SOFTMAX_KERNEL": kernel, "TRITON_INTERPRET": str(int(self.is_tiny))}
        with tempfile.TemporaryFile("w+") as log:
            process = subprocess.Popen(
                [sys.executable, *map(str, arguments)],
                stdout=log,
                stderr=log,
                cwd=ROOT,
                env=os.environ | variables,
                start_new_session=True,
            )
            try:
                process.wait(max(0, deadline - time.monotonic()))
            except subprocess.TimeoutExpired:
                process.send_signal(signal.SIGINT)  # pytest then reports what it has run
                with contextlib.suppress(subprocess.TimeoutExpired):
                    process.wait(10)
                return OUT_OF_TIME
            finally:
                with contextlib.suppress(ProcessLookupError):
                    os.killpg(process.pid, signal.SIGKILL)
            log.seek(0)
            return (log.read()[-2000:] or "it was killed") if process.returncode else None

    def tests(self):
        deadline = self.deadline(0.5)
        with ThreadPoolExecutor() as pool:
            return dict(
                zip(KERNELS, pool.map(lambda x: self.tests_on(x, deadline), KERNELS), strict=True)
            )

    def tests_on(self, kernel, deadline):
        if lacking := missing("pytest", "hypothesis", *{kernel} - {"torch"}):
            return lacking
        paths = [ROOT / "tests" / each for each in (TINY_TESTS if self.is_tiny else TESTS)]
        report = self.scratch / f"{kernel}.xml"
        options = [f"--device={self.device}", f"--junitxml={report}", "--tb=short"]
        options += ["--continue-on-collection-errors", "-p", "no:cacheprovider"]
        options += [f"--basetemp={self.scratch / kernel}"]
        if not missing("xdist"):
            options += [f"--numprocesses={self.count_workers()}", "--dist=loadgroup"]
        error = self.python(deadline, "-m", "pytest", *paths, *options, kernel=kernel)
        found = {"passed": 0, "skipped": {}, "failed": {}}
        for case in ElementTree.parse(report).iter("testcase") if report.exists() else ():
            name = f"{case.get('classname')}::{case.get('name')}"
            if problems := [*case.iter("failure"), *case.iter("error")]:
                text = problems[0].text or problems[0].get("message")
                lacks = re.search(r"No module named '(?!sampled_softmax)", text)
                found["skipped" if lacks else "failed"][name] = text[-1500:]
            elif (skipped := case.find("skipped")) is not None:
                found["skipped"][name] = skipped.get("message")
            elif case.get("name"):
                found["passed"] += 1
        is_told = error != OUT_OF_TIME and found["passed"]  # by the report
        return found | ({"error": error} if error and not is_told else {})

    def count_workers(self):
        """For each kernel. Each has a CUDA context, and the largest test takes 5 GB."""
        if self.is_tiny:
            return 1
        cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count()
        gigabytes = torch.cuda.get_device_properties(self.device).total_memory >> 30
        return max(1, min(cores // 2, (gigabytes - 10) // 3, 8))

    def bench(self):
        found = {}
        for number, (suite, names, shapes, tiny) in enumerate(BENCHMARKS):
            out = self.scratch / suite
            options = ["--suite", suite, "--device", self.device, "--out", out]
            options += ["--shapes", *([tiny] if self.is_tiny else shapes)]
            options += [
                "--rounds",
                1 if self.is_tiny else 5,
                *["--contenders", *names] * bool(names),
            ]
            deadline = self.deadline(1 if number else 0.7)
            error = self.python(deadline, "-m", "sampled_softmax", "bench", *options)
            results = out / "bench.json"
            found[suite] = {
                "rows": json.loads(results.read_text())["rows"] if results.exists() else []
            }
            found[suite] |= {"error": error} if error else failures_of(found[suite]["rows"])
        return found

    def transformer(self):
        found = {}
        for kernel in KERNELS:
            out, script = (
                self.scratch / f"{kernel}.json",
                Path(__file__).with_name("transformer.py"),
            )
            if lacking := missing("transformers", *{kernel} - {"torch"}):
                found[kernel] = lacking
                continue
            error = self.python(self.deadline(0.2), script, self.device, out, kernel=kernel)
            found[kernel] = {"rows": json.loads(out.read_text()) if out.exists() else []}
            found[kernel] |= {"error": error} if error else {}
        return found


def missing(*packages):
    lacking = [name for name in packages if not importlib.util.find_spec(name)]
    return {"missing": lacking} if lacking else None


def failures_of(rows):
    """A rival may fail on this card. One of ours may not."""
    ours = [row for row in rows if row["name"].startswith("ours") and "skipped" in row]
    failed = {x["name"]: x["skipped"] for x in ours if "not installed" not in x["skipped"]}
    return {"failed": failed} if failed else {}


def describe(device):
    versions = {
        "python": platform.python_version(),
        "cuda": torch.version.cuda,
        "hip": torch.version.hip,
    }
    versions |= {
        name: next((x.version for x in metadata.distributions(name=name)), None)
        for name in PACKAGES
    }
    card = None
    if device != "cpu":
        it = torch.cuda.get_device_properties(device)
        card = {
            "name": it.name,
            "capability": [it.major, it.minor],
            "memory_gib": it.total_memory >> 30,
        }
        card["count"] = torch.cuda.device_count()
    commit = None
    with contextlib.suppress(OSError):
        git = ["git", "describe", "--always", "--dirty"]
        commit = (
            subprocess.run(git, cwd=ROOT, capture_output=True, text=True).stdout.strip() or None
        )
    return {
        "format": 1,
        "date": time.strftime("%Y-%m-%d"),
        "commit": commit,
        "card": card,
        "versions": versions,
    }


def show(part, results):
    """Prints a part's results, and returns whether all went well."""
    for name, each in results.items():
        counts = (
            f" {each['passed']} passed, {len(each['skipped'])} skipped" if "passed" in each else ""
        )
        lacking = f" left out, without {', '.join(each['missing'])}" if "missing" in each else ""
        print(f"{part}, {name}:{counts}{lacking}")
        for row in each.get("rows", ()):
            peak = "" if row.get("peak_mb") is None else f"{row['peak_mb']:8.0f} MB"
            figures = row.get("skipped") or f"{row['median_ms']:9.3f} ms {peak}"
            losses = "  loss {:.2f} to {:.2f}".format(*row["losses"]) if "losses" in row else ""
            shape = ",".join(map(str, row.get("shape", ())))
            print(f"  {row['name']:30} {shape:22} {figures}{losses}")
        for failed in each.get("failed", ()):
            print(f"  FAILED {failed}")
        if "error" in each:
            print(f"  FAILED: {each['error'].strip().splitlines()[-1]}")
    sys.stdout.flush()
    return not any(each.get("failed") or "error" in each for each in results.values())


def main():
    parts = ("tests", "transformer", "bench")
    parser = argparse.ArgumentParser(prog="scripts/check-gpu", description=__doc__)
    parser.add_argument("--device", choices=("cuda", "cpu"), default="cuda")
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--minutes", type=float, default=7.5, help="for all parts together")
    parser.add_argument("--out", type=Path, help="by default a new file in runs/")
    given = parser.parse_args()
    if given.device == "cuda" and not torch.cuda.is_available():
        parser.error(
            f"torch {torch.__version__} finds no CUDA card. --device cpu checks this script"
        )
    out = given.out or Path("runs", f"check-gpu-{time.strftime('%Y%m%d-%H%M%S')}.json")
    out.parent.mkdir(parents=True, exist_ok=True)

    results, all_well = describe(given.device), True
    with tempfile.TemporaryDirectory() as scratch:
        check = Check(given.device, given.minutes, Path(scratch))
        for part in given.parts:
            start = time.monotonic()
            results[part] = getattr(check, part)()
            results.setdefault("seconds", {})[part] = round(time.monotonic() - start)
            out.write_text(json.dumps(results, indent=1) + "\n")
            all_well &= show(part, results[part])
    print(f"Results: {out}")
    sys.exit(not all_well)


if __name__ == "__main__":
    main()
