"""Reading a user's text file, whichever way it was saved."""

import codecs
import unicodedata
from contextlib import suppress
from pathlib import Path

from ndtnn.errors import InputError

MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Word processors and web pages put these in place of a space, a minus sign and quotes.
LOOKALIKES = str.maketrans("\u00a0\u202f\u2009−“”‘’", "   -\"\"''", "\ufeff\u200b\x1a")
NAME_LOOKALIKES = str.maketrans("‐‑–—ʼ′´", "----'''")


def read_lines(path: Path, max_bytes: int) -> list[str]:
    """The file's lines, with plain characters in place of their look-alikes."""
    return read_text(path, max_bytes).translate(LOOKALIKES).split("\n")


def read_text(path: Path, max_bytes: int) -> str:
    """The text of a file in UTF-8, UTF-16, UTF-32 or a Western code page."""
    try:
        with path.open("rb") as file:
            too_large = path.stat().st_size > max_bytes
            data = b"" if too_large else file.read(max_bytes + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}; check the path") from None
    if too_large or len(data) > max_bytes:
        raise InputError(f"{path} is larger than the limit of {max_bytes // 2**20} MB")
    try:
        text = data.decode(_encoding(data))
    except UnicodeDecodeError:
        # Numbers and keys are ASCII, so a wrong guess can garble only titles and comments.
        text = data.decode("cp1252", errors="replace")
    if "\0" in text:
        raise InputError(f"{path} is not a text file; save it as plain text or CSV")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def existing_spelling(path: Path) -> Path:
    """The path; or, if nothing is there, the only one that differs from it by look-alikes."""
    with suppress(OSError):
        if path.exists() or path.parent == path:
            return path
        folder = existing_spelling(path.parent)
        alike = [p for p in folder.iterdir() if _normalised(p.name) == _normalised(path.name)]
        if len(alike) == 1:
            return alike[0]
    return path


def _normalised(name: str) -> str:
    return unicodedata.normalize("NFKC", name.translate(LOOKALIKES).translate(NAME_LOOKALIKES))


def _encoding(data: bytes) -> str:
    for mark, encoding in MARKS:
        if data.startswith(mark):
            return encoding
    even, odd = data[0:200:2].count(0), data[1:200:2].count(0)
    if max(even, odd) > len(data[:200]) // 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"
