"""Checks and times the library on a CUDA card, and leaves one table to paste into an issue.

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
from report import PARTS, as_markdown

HERE = Path(__file__).parent
ROOT = HERE.parents[1]
OUT_OF_TIME = "out of time: give it more --minutes"
REPORT_SECONDS = 30  # for pytest, once interrupted, to end its running tests and write its report
KERNELS = "triton", "torch"
RIVALS = "torch", "trl", "liger_kernel", "cut_cross_entropy"
PACKAGES = "torch", "triton", "transformers", "trl", "liger-kernel", "cut-cross-entropy"
# The most telling first, since Triton compiles for each test's sizes and time may run out
TESTS = "kernels", "distributed", "optim", "patch", "loss", "layer", "sampling", "proposals"
TINY_TESTS = "optim/test_shared_gradients.py", "patch/test_patch.py::test_a_computed_weight"
SELF_CHECK = """
import sys, torch
from sampled_softmax._kernels import self_check, triton
sys.exit(self_check.find_fault(triton, torch.empty(0, device=sys.argv[1]).device))
"""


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
                    process.wait(REPORT_SECONDS)
                return OUT_OF_TIME
            finally:
                with contextlib.suppress(ProcessLookupError):
                    os.killpg(process.pid, signal.SIGKILL)
            log.seek(0)
            return (log.read()[-2000:] or "it was killed") if process.returncode else None

    def self_check(self):
        """What makes Triton the default."""
        if lacking := missing("triton"):
            return {"triton": lacking}
        error = self.python(self.deadline(0.25), "-c", SELF_CHECK, self.device)
        return {"triton": outcome(error) or {"kernel": "triton"}}

    def losses(self):
        script = HERE / "losses.py"
        found = {}
        for kernel in KERNELS:
            found[f"ours, {kernel}"] = missing(kernel) or self.rows_of(
                script, "sampled_softmax", kernel=kernel
            )
        for rival in RIVALS:
            found[rival] = missing(rival) or self.rows_of(script, rival)
            if "error" in found[rival]:  # a rival may fail on this card
                found[rival]["unfinished"] = found[rival].pop("error")
        return found

    def ranking(self):
        return {"the default": self.rows_of(HERE / "ranking.py")}

    def transformer(self):
        lacking = missing("transformers")
        return {"the default": lacking or self.rows_of(HERE / "transformer.py", share=0.4)}

    def rows_of(self, script, *arguments, kernel="", share=0.25):
        out = self.scratch / "rows.json"
        out.write_text("[]")
        deadline = self.deadline(share)
        error = self.python(deadline, script, self.device, *arguments, out, kernel=kernel)
        return {"rows": json.loads(out.read_text())} | outcome(error)

    def tests(self):
        deadline = self.deadline(1) - REPORT_SECONDS
        with ThreadPoolExecutor() as pool:
            found = pool.map(lambda kernel: self.tests_on(kernel, deadline), KERNELS)
        return dict(zip(KERNELS, found, strict=True))

    def tests_on(self, kernel, deadline):
        if lacking := missing("pytest", "hypothesis", kernel):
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
                found["skipped" if lacks else "failed"][name] = text[-20_000:]
            elif (skipped := case.find("skipped")) is not None:
                found["skipped"][name] = skipped.get("message")
            elif case.get("name"):
                found["passed"] += 1
        is_in_report = error != OUT_OF_TIME and found["passed"]
        return found if is_in_report else found | outcome(error)

    def count_workers(self):
        """For each kernel. Each has a CUDA context, and the largest test takes 5 GB."""
        if self.is_tiny:
            return 1
        cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count()
        gigabytes = torch.cuda.get_device_properties(self.device).total_memory >> 30
        return max(1, min(cores // 2, (gigabytes - 10) // 3, 8))


def missing(*packages):
    lacking = [name for name in packages if not importlib.util.find_spec(name)]
    return {"missing": lacking} if lacking else None


def outcome(error):
    """A slow card is not a faulty one."""
    if error is None:
        return {}
    return {"unfinished" if error == OUT_OF_TIME else "error": error}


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


def main():
    parser = argparse.ArgumentParser(prog="scripts/check-gpu", description=__doc__)
    parser.add_argument("--device", choices=("cuda", "cpu"), default="cuda")
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--minutes", type=float, default=9, help="for all parts together")
    parser.add_argument("--out", type=Path, help="by default a new file in runs/")
    given = parser.parse_args()
    if given.device == "cuda" and not torch.cuda.is_available():
        parser.error(
            f"torch {torch.__version__} finds no CUDA card. --device cpu checks this script"
        )
    out = given.out or Path("runs", f"check-gpu-{time.strftime('%Y%m%d-%H%M%S')}.json")
    out.parent.mkdir(parents=True, exist_ok=True)

    results = describe(given.device)
    with tempfile.TemporaryDirectory() as scratch:
        check = Check(given.device, given.minutes, Path(scratch))
        for part in given.parts:
            print(f"{part} ...", file=sys.stderr)
            start = time.monotonic()
            results[part] = getattr(check, part.replace("-", "_"))()
            results.setdefault("seconds", {})[part] = round(time.monotonic() - start)
            out.write_text(json.dumps(results, indent=1) + "\n")
            out.with_suffix(".md").write_text(as_markdown(results), "utf-8")
    print(as_markdown(results))
    print(f"This table is in {out.with_suffix('.md')}, and the details are in {out}")
    outcomes = [each for part in given.parts for each in results[part].values()]
    sys.exit(any(each.get("failed") or "error" in each for each in outcomes))


if __name__ == "__main__":
    main()
