"""Small builders that several test files share."""

import json
import struct
import subprocess
import sys
import time
import warnings
from pathlib import Path
from unittest import mock

import torch

import ndtnn
from ndtnn.planning.planning import plan_for
from ndtnn.planning.settings import Settings, read_settings
from ndtnn.problem.description import read_case
from ndtnn.runs.loads import DataSeparator
from ndtnn.tensors.random import Random

ROOT = Path(__file__).parents[1]
CPU = torch.device("cpu")
THIN_STRIP = {
    "domain": [[[0, 1], [0, 0.001]]],
    "source": 1,
    "boundary": [
        {"where": "x = 0", "dirichlet": 0},
        {"where": "x = 1", "dirichlet": 0},
        {"neumann": 0},
    ],
    "delta": 0.00025,
}


def seeded(seed=0):
    return Random(seed, CPU)


def prepared(problem, **settings):
    """A problem's plan, and its right-hand side."""
    checked = read_settings({"device": "cpu", **settings}, Settings)
    plan = plan_for(read_case(problem, checked.dim), checked)
    separator = DataSeparator(plan)
    loads = [separator.load(datum) for datum in separator.parts()]
    plan = plan.with_loads(loads)
    return plan, plan.right_hand_side(loads)


def solve_and_listen(problem, **settings):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        u = ndtnn.solve(problem, **settings)
    return u, "\n".join(str(warning.message) for warning in caught)


def train(*arguments):
    """Run the train command in this process, and return its exit code."""
    from ndtnn.cli.train import main

    if any("experiment" in str(word) or "hydra.mode" in str(word) for word in arguments):
        return run_main(main, *arguments)
    # Hydra composes the whole config once more to read `hydra.mode`, which only those two set.
    with mock.patch("hydra._internal.hydra.Hydra.get_mode", return_value=None):
        return run_main(main, *arguments)


def run_main(main, *arguments):
    with mock.patch.object(sys, "argv", ["train.py", *map(str, arguments)]):
        try:
            main()
        except SystemExit as stop:
            return stop.code
    return 0


def start_train(*arguments, cwd, python=sys.executable):
    """The train command as a process of its own, which leads a group of its own."""
    command = [python, ROOT / "train.py", *map(str, arguments)]
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen(command, cwd=cwd, text=True, process_group=0, **pipes)


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def metrics_of(folder):
    return json.loads((Path(folder) / "metrics.json").read_text())


def wandb_records(folder):
    """The records of the one offline wandb run in a job's folder."""
    (path,) = Path(folder).glob("wandb/offline-run-*/*.wandb")
    # wandb's service writes the file's end a moment after `finish` has returned.
    wait_until(lambda: any(record.HasField("exit") for record in _records(path)))
    return _records(path)


def _records(path):
    from wandb.proto.wandb_internal_pb2 import Record

    data, position, pending, records = path.read_bytes(), 7, b"", []
    while position + 7 <= len(data):
        if (left := 32768 - position % 32768) < 7:
            position += left
            continue
        _, length, kind = struct.unpack_from("<IHB", data, position)
        pending += data[position + 7 : position + 7 + length]
        position += 7 + length
        if kind in (1, 4) and position <= len(data):
            records.append(Record.FromString(pending))
            pending = b""
    return records


def wandb_items(items):
    return {item.key or ".".join(item.nested_key): json.loads(item.value_json) for item in items}
