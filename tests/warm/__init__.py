"""A `python` that starts with ndtnn and its libraries imported already.

`client.py` is the process that the caller sees. `server.py` forks the real one, which gets the
client's arguments, folder, variables, open files and process group. Its `sys.executable` is warm
too.

The real process is no child of the caller. So a test of imports, of memory, of process ids or of
a tree of processes needs the ordinary interpreter.
"""

import shlex
import socket
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path

HERE = Path(__file__).parent
# submitit's local controller names its job by its own process id, which the caller must share.
SCRIPT = """#!/bin/sh
[ "$2" != submitit.local._local ] || exec {python} "$@"
exec {python} {client} "$@"
"""


@contextmanager
def interpreter():
    """The path of the executable, which is alone in its folder but for the server's socket."""
    # pytest's own folders can be too long for a socket's address.
    with tempfile.TemporaryDirectory() as folder, socket.socket(socket.AF_UNIX) as listener:
        python, address = Path(folder, "python"), f"{folder}/socket"
        client = shlex.join(["-IS", str(HERE / "client.py"), address])
        python.write_text(SCRIPT.format(python=shlex.quote(sys.executable), client=client))
        python.chmod(0o755)
        listener.bind(address)
        listener.listen()
        command = [sys.executable, HERE / "server.py", str(listener.fileno()), python]
        # The server ends with its input, and so also if this process is killed.
        with subprocess.Popen(
            command, stdin=subprocess.PIPE, pass_fds=[listener.fileno()], process_group=0
        ):
            listener.close()
            yield python
