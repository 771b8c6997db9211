"""Every measurement is a Python process of its own."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any, NamedTuple

from benchmarks import machine

ROOT = Path(__file__).resolve().parents[2]
OFFLINE = {"WANDB_MODE": "offline", "WANDB_ERROR_REPORTING": "false"}


class Process(NamedTuple):
    output: str
    seconds: float
    gigabytes: float  # The peak resident memory of the process, or of its largest child.
    others: float  # The cores that other processes used meanwhile.

    @property
    def result(self) -> Any:
        """What a trial returned."""
        return json.loads(self.output.splitlines()[-1])


def python(*arguments: object, cwd: Path = ROOT) -> Process:
    """Run Python to its end. If it fails, so does the benchmark."""
    command = [sys.executable, *map(str, arguments)]
    with tempfile.TemporaryFile("w+", encoding="utf-8") as output:
        start, others = time.perf_counter(), machine.watch()
        with subprocess.Popen(command, stdout=output, cwd=cwd, env=os.environ | OFFLINE) as process:
            _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - start
        if status:
            sys.exit(f"failed: {' '.join(command)}")
        output.seek(0)
        gigabytes = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
        return Process(output.read(), seconds, gigabytes, others())


def trial(name: str, **arguments: Any) -> Process:
    """Call `module.function` of `trials` in a new process."""
    call = ("-m", "benchmarks.trials", name, json.dumps(arguments, default=str))
    return python(*call, cwd=ROOT / "scripts")
