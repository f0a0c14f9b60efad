"""The driver's end of a contender's process."""

import contextlib
import json
import os
import subprocess
import tempfile
import time
from collections.abc import Mapping
from typing import Any

from . import worker

_TURN = 0.25  # seconds for which a contender runs in a round, unless one step takes longer


class Skipped(Exception):
    """A contender cannot run here."""


class Process(contextlib.AbstractContextManager["Process"]):
    def __init__(self, python: str, spec: dict[str, Any], environment: Mapping[str, str]) -> None:
        self.setting = spec["setting"]
        self.steps = 1  # in a turn
        self.peak_mb: float | None = None
        self.errors = tempfile.TemporaryFile("w+")  # noqa: SIM115 (closed in __exit__)
        self.process = subprocess.Popen(
            [python, "-P", worker.__file__, json.dumps(spec)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self.errors,
            text=True,
            env={**os.environ, **environment},
        )

    def turn(self) -> float:
        """Seconds for a step."""
        assert self.process.stdin and self.process.stdout
        time.sleep(0.02)  # the last contender's threads spin for a moment after its turn
        with contextlib.suppress(BrokenPipeError):
            print(self.steps, file=self.process.stdin, flush=True)
        line = self.process.stdout.readline()
        if not line:
            self.errors.seek(0)
            raise Skipped((self.errors.read().strip() or "it was killed").splitlines()[-1][:80])
        answer = json.loads(line)
        self.peak_mb = answer["peak_mb"]
        return float(answer["seconds"])

    def warm_up(self) -> float:
        """Choose the steps in a turn. Returns the fewest seconds that a step has taken."""
        seconds = self.turn()
        for _ in range(3):
            if seconds < 5:
                seconds = min(seconds, self.turn())
            self.steps = max(1, int(_TURN / seconds))
        return seconds

    def __exit__(self, *_: object) -> None:
        self.process.kill()
        with contextlib.suppress(OSError, ValueError):
            self.process.communicate()
        self.errors.close()
