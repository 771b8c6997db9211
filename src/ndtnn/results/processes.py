"""Starting one of ndtnn's modules as a helper process."""

import os
import subprocess
import sys
from collections.abc import Mapping
from pathlib import Path


def start_module(
    name: str, stdin: int, stdout: int, variables: Mapping[str, str]
) -> subprocess.Popen[bytes]:
    """The helper imports from where this process does, and is out of reach of Ctrl-C."""
    path = os.pathsep.join(str(Path(folder).resolve()) for folder in sys.path)
    return subprocess.Popen(
        [sys.executable, "-P", "-m", name],
        stdin=stdin,
        stdout=stdout,
        stderr=subprocess.DEVNULL,
        env={**variables, "PYTHONPATH": path},
        start_new_session=True,
    )
