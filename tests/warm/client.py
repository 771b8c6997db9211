"""Stands in for a process that the server forks: passes signals on, and ends as that one does."""

import marshal
import os
import signal
import socket
import sys
from contextlib import suppress

FORWARDED = {signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGUSR1, signal.SIGUSR2}


def open_files():
    """Without the listing's own. pathlib would double the time that this process takes."""
    listed = map(int, os.listdir("/dev/fd"))  # noqa: PTH208
    return [number for number in listed if os.path.exists(f"/dev/fd/{number}")]  # noqa: PTH110


def main(address, *arguments):
    signal.pthread_sigmask(signal.SIG_BLOCK, FORWARDED)
    files = open_files()
    connection = socket.socket(socket.AF_UNIX)
    connection.connect(address)
    socket.send_fds(connection, [b"."], files)
    request = arguments, os.getcwd(), dict(os.environ), files, os.getpgrp()  # noqa: PTH109
    connection.sendall(marshal.dumps(request))
    answers = connection.makefile("rb")
    pid, servers_group = marshal.load(answers)
    # Else a signal to the group would reach the real process twice. Another session cannot join.
    with suppress(PermissionError):
        os.setpgid(0, servers_group)
    for number in files:
        os.close(number)

    def forward(number, _):
        with suppress(ProcessLookupError):
            os.kill(pid, number)

    for number in FORWARDED:
        signal.signal(number, forward)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, FORWARDED)
    code = marshal.load(answers)
    if code < 0:
        if -code != signal.SIGKILL:
            signal.signal(-code, signal.SIG_DFL)
        signal.raise_signal(-code)
    os._exit(code)


if __name__ == "__main__":
    main(*sys.argv[1:])
