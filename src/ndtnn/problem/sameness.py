"""Whether two readings of a problem have given the same datum."""

from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np
from torch import Tensor


def is_same(first: Any, second: Any) -> bool:
    """By value, down through records and arrays. A function or a solution is only itself."""
    if first is second or type(first) is not type(second):
        return first is second
    if isinstance(first, np.ndarray):
        return np.array_equal(first, second)
    if isinstance(first, Tensor):
        return first.equal(second)
    if isinstance(first, dict):
        return is_same([*first.items()], [*second.items()])
    if isinstance(first, list | tuple):
        return len(first) == len(second) and all(map(is_same, first, second))
    if is_dataclass(first):
        names = (field.name for field in fields(first) if field.init)
        return all(is_same(getattr(first, name), getattr(second, name)) for name in names)
    return isinstance(first, str | float | int) and bool(first == second)
