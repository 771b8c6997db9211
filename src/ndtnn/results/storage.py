"""Writing files so that no reader, and no crash, ever finds half of one."""

import errno
import json
import math
import os
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from lightning_utilities.core.apply_func import apply_to_collection

from ndtnn.errors import InputError
from ndtnn.results.quiet import warnings_ignored

SOLUTION = "solution.pt"
METRICS = "metrics.json"
STATUS = "status.json"
HISTORY = "history.csv"
CONFIG = "config.yaml"


class AccessError(InputError):
    """A file that may well be sound, but that this machine or release cannot load."""


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a temporary path, which replaces `path` once the block has written it."""
    temporary = path.with_name(f".{path.stem}.{os.getpid()}.partial{path.suffix}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        temporary.touch()
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        temporary.replace(path)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}") from None
    finally:
        if temporary.exists():
            temporary.unlink()


def write_text(path: Path, text: str) -> None:
    with atomic(path) as temporary:
        temporary.write_text(text, encoding="utf-8", newline="")


def write_json(path: Path, entries: Mapping[str, Any]) -> None:
    """A number that is not finite becomes null, since JSON has no others."""
    plain = {
        k: None if isinstance(v, float) and not math.isfinite(v) else v for k, v in entries.items()
    }
    write_text(path, json.dumps(plain, indent=2) + "\n")


def read_json(path: Path) -> dict[str, Any]:
    """The object in a file; an empty one if the file is missing or damaged."""
    try:
        entries = json.loads(path.read_text(encoding="utf-8"))
    except (OSError, ValueError):
        return {}
    return entries if isinstance(entries, dict) else {}


def save_tensors(path: Path, version: int, state: Mapping[str, Any]) -> None:
    with atomic(path) as temporary, temporary.open("wb") as file:
        torch.save({"format": version, **state}, file)


def load_tensors(path: Path, version: int, device: torch.device | str) -> dict[str, Any]:
    """Read what `save_tensors` wrote, in format `version` or an older one."""
    try:
        # torch does not verify the archive's checksums, so a changed byte would load in silence.
        with zipfile.ZipFile(path) as archive, warnings_ignored("torch|ndtnn.results.storage"):
            if archive.testzip():
                raise damaged(path)
            state = torch.load(path, map_location="cpu", weights_only=True)
        found = int(state["format"])
    except Exception as error:  # Broken archives and pickles fail in too many ways to list.
        raise _unreadable(path, error) from None
    if found > version:
        raise AccessError(
            f"{path} has format {found}, and this ndtnn reads up to {version}; upgrade ndtnn"
        )
    if torch.device(device).type == "cpu":
        return dict(state)
    try:
        return dict(apply_to_collection(state, torch.Tensor, lambda tensor: tensor.to(device)))
    except torch.OutOfMemoryError:
        raise AccessError(
            f"{path} does not fit in the GPU's free memory; free some, or use device=cpu"
        ) from None


def _unreadable(path: Path, error: Exception) -> InputError:
    # torch's CPU allocator raises a plain RuntimeError.
    if isinstance(error, MemoryError) or "DefaultCPUAllocator" in str(error):
        return AccessError(f"{path} does not fit in the free memory; free some")
    # A broken archive can lead to a seek before the file's start, which is an invalid argument.
    if isinstance(error, OSError) and error.errno not in (None, errno.EINVAL):
        return AccessError(f"cannot read {path}: {error.strerror}")
    return damaged(path)


def damaged(path: Path) -> InputError:
    return InputError(
        f"{path} is damaged, or was not written by ndtnn; copy it again or solve again"
    )
