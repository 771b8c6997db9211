"""Imports ndtnn and its libraries once, and forks a Python process for each client."""

import fcntl
import gc
import io
import marshal
import os
import runpy
import select
import signal
import socket
import sys
import threading
from contextlib import suppress
from importlib import import_module
from pathlib import Path

MODULES = ("ndtnn.cli.dispatch", "ndtnn.jobs.run", "ndtnn.results.figures", "wandb")
MOST_FILES = 64


def next_client(listener):
    """Returns only in a fork, with the connection that it is to serve."""
    while sys.stdin not in (ready := select.select([listener, sys.stdin], [], [], 1)[0]):
        with suppress(ChildProcessError):
            os.waitpid(-1, os.WNOHANG)
        if ready:
            connection, _ = listener.accept()
            if not os.fork():
                listener.close()
                return connection
            connection.close()
    os._exit(0)


def supervise(pid, connection):
    """Tell the client how the process ends, and kill the process if the client is killed."""

    def kill_after_the_client():
        with suppress(OSError):
            connection.recv(1)
        with suppress(ProcessLookupError):
            os.kill(pid, signal.SIGKILL)

    threading.Thread(target=kill_after_the_client).start()
    with suppress(OSError):
        connection.sendall(marshal.dumps(os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])))
    os._exit(0)


def become_the_process(connection):
    """Returns the client's arguments, in a fork that has taken on its state."""
    _, received, _, _ = socket.recv_fds(connection, 1, MOST_FILES)
    with connection.makefile("rb") as request:
        arguments, folder, variables, numbers, group = marshal.load(request)
    if pid := os.fork():
        for file in received:
            os.close(file)
        supervise(pid, connection)
    servers_group = os.getpgrp()
    try:
        os.setpgid(0, group)
    except PermissionError:  # The client is in another session.
        os.setsid()
    connection.sendall(marshal.dumps((os.getpid(), servers_group)))
    connection.close()
    take_files(received, numbers)
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(variables)
    return list(arguments)


def take_files(received, numbers):
    """Give each file the number that it has in the client."""
    spares = [fcntl.fcntl(file, fcntl.F_DUPFD, max(numbers) + 1) for file in received]
    for file in received:
        os.close(file)
    for spare, number in zip(spares, numbers, strict=True):
        os.dup2(spare, number)
        os.close(spare)


def open_streams(unbuffered):
    """The server's streams remember what kind of file they had."""
    for number, name in enumerate(("stdin", "stdout", "stderr")):
        old = getattr(sys, name)
        buffering = 0 if unbuffered and number else -1
        file = os.fdopen(number, "wb" if number else "rb", buffering, closefd=False)
        stream = io.TextIOWrapper(
            file, old.encoding, old.errors, line_buffering=number == 2, write_through=unbuffered
        )
        setattr(sys, name, stream)
        setattr(sys, f"__{name}__", stream)


def run(arguments):
    """As `python [-u] [-P] [-B] (-c code | -m module | script) ...` does."""
    flags = set()
    while arguments[0] in ("-u", "-P", "-B"):
        flags.add(arguments.pop(0))
    open_streams("-u" in flags or bool(os.environ.get("PYTHONUNBUFFERED")))
    kind = arguments[0]
    first = {"-c": "", "-m": str(Path.cwd())}.get(kind, str(Path(kind).resolve().parent))
    given = filter(None, os.environ.get("PYTHONPATH", "").split(os.pathsep))
    sys.path[:1] = [*([] if "-P" in flags else [first]), *given]
    sys.argv = [kind, *arguments[2:]] if kind in ("-c", "-m") else arguments
    if kind == "-c":
        exec(arguments[1], {"__name__": "__main__"})
    elif kind == "-m":
        runpy.run_module(arguments[1], run_name="__main__", alter_sys=True)
    else:
        runpy.run_path(kind, run_name="__main__")


def main(listener, executable):
    sys.executable = executable  # First, since multiprocessing notes it on import.
    gc.disable()
    for name in MODULES:
        import_module(name)
    gc.freeze()
    gc.enable()
    run(become_the_process(next_client(socket.socket(fileno=int(listener)))))


if __name__ == "__main__":
    main(*sys.argv[1:])
