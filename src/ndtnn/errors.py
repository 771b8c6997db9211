"""What users are told when their input is wrong or an answer is doubtful."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """A setting, problem, table or stored file that cannot be used. The message has the fix."""


class AccuracyWarning(UserWarning):
    """A solution that missed its tolerance, or rests on poorly fitted data."""


def suggest(word: object, known: Iterable[str]) -> str:
    """Finish a message about an unknown name with the nearest known one, or with all of them."""
    names = {name.lower(): name for name in known}
    if near := get_close_matches(str(word).lower(), names, n=1):
        return f"did you mean '{names[near[0]]}'?"
    return f"choose from {', '.join(names.values())}"


def excerpt(value: object, length: int = 60) -> str:
    """Quote a user's value on one short line."""
    text = repr(value)
    return text if len(text) <= length else f"{text[: length - 3]}..."
