"""Results that one solve leaves for the next, keyed on the values of all that determines them.

The store holds copies and hands out copies, so no caller can tell whether a result was known.
"""

import hashlib
import threading
from collections.abc import Callable, Iterable
from dataclasses import dataclass, fields, is_dataclass
from enum import Enum
from functools import cache, wraps
from itertools import count
from operator import attrgetter
from types import FunctionType, MethodType, NoneType
from typing import Any, ParamSpec, TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

STORE_BYTES = 2**26
LARGEST_BYTES = STORE_BYTES // 4  # A solve needs the results of several meshes at once.
MOST_ENTRIES = 1024  # Making room looks at every entry.
PART_BYTES = 64  # About what Python needs for one part of a description.
PLAIN = frozenset({NoneType, bool, int, float, str, np.float64, np.int64, np.bool_, torch.device})
CONTAINERS = (tuple, list, frozenset)

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def reused(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Remember the results of a function that reads nothing but its arguments, and changes none.

    A call is remembered if its arguments and its result consist of numbers, tensors, tuples, lists
    and this package's dataclasses. The arguments may also hold its functions. Any other call is
    simply made: a user's function may read anything, and a copy would cut autograd's graph.
    """

    @wraps(function)
    def reusing(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        describer = _Describer()
        try:
            # The number of threads decides the order of sums, and so their rounding.
            call = function, torch.get_num_threads(), describer.key((arguments, *keywords.items()))
        except (_NotReusableError, RecursionError):
            call = None
        if call is None:
            return function(*arguments, **keywords)
        given = list(describer.objects)
        if (known := STORE.get(call)) is None:
            result = function(*arguments, **keywords)
            try:
                known = describer.copy(result)
            except _NotReusableError:
                return result
            STORE.put(call, known, describer.bytes)
        rebuilt: Result = _rebuilt(known, given)
        return rebuilt

    return reusing


@dataclass
class _Entry:
    value: Any
    bytes: int
    last_use: int

    def burden(self, now: int) -> int:
        return self.bytes * (now - self.last_use)


class Store:
    """Keeps within `STORE_BYTES`, by dropping the entries whose size times age is largest.

    By age alone, one solve's large results would drive out the small ones that every solve needs.
    """

    def __init__(self) -> None:
        self._lock, self._uses, self.bytes = threading.Lock(), count(), 0
        self._entries: dict[Any, _Entry] = {}

    def get(self, key: Any) -> Any:
        with self._lock:
            if not (entry := self._entries.get(key)):
                return None
            entry.last_use = next(self._uses)
            return entry.value

    def put(self, key: Any, value: Any, size: int) -> None:
        entries, size = self._entries, max(size, STORE_BYTES // MOST_ENTRIES)
        with self._lock:
            if key not in entries:  # Another thread may have been quicker.
                entries[key], self.bytes = _Entry(value, size, next(self._uses)), self.bytes + size
            now = next(self._uses)
            while self.bytes > STORE_BYTES:
                worst, _ = max(entries.items(), key=lambda pair: pair[1].burden(now))
                self.bytes -= entries.pop(worst).bytes

    def clear(self) -> None:
        with self._lock:
            self._entries.clear()
            self.bytes = 0


STORE = Store()


class _NotReusableError(Exception):
    pass


class _Describer:
    """Describes an object as (type, *parts), and one that it has met before as (None, number).

    Code shares work between axes that hold the same object, so a copy must keep that sharing.
    """

    def __init__(self) -> None:
        self.objects: list[Any] = []
        self.bytes = 0  # Of the descriptions.
        self._numbers: dict[int, int] = {}
        self._tensor_bytes = 0

    def key(self, arguments: Any) -> Any:
        """Hashable, with a digest for each tensor."""
        return self._described(arguments, _digest)

    def copy(self, result: Any) -> Any:
        """For `_rebuilt`. It refers to the arguments that it holds."""
        self._tensor_bytes = 0
        description = self._described(result, lambda array: array.copy("K"))
        self.bytes += self._tensor_bytes
        return description

    def _described(self, value: Any, kept: Callable[[np.ndarray], Any]) -> Any:
        kind: type = type(value)
        description: tuple[Any, ...]
        if kind in PLAIN:
            return value
        if id(value) in self._numbers:
            return None, self._numbers[id(value)]
        if kind is Tensor:
            self._tensor_bytes += value.nbytes
            if self.bytes + self._tensor_bytes > LARGEST_BYTES:
                raise _NotReusableError
            description = kind, kept(_array(value)), value.device
        elif isinstance(value, Enum):
            return value
        else:
            parts = (
                part if type(part) in PLAIN else self._described(part, kept)
                for part in _reader(kind)(value)
            )
            description = value.__code__ if kind is FunctionType else kind, *parts
        self.bytes += PART_BYTES * len(description)
        self._numbers[id(value)] = len(self.objects)
        self.objects.append(value)
        return description


@cache
def _reader(kind: type) -> Callable[[Any], Iterable[Any]]:
    """Gives the parts of an object of this type. Cached properties are not among them."""
    if kind in CONTAINERS or (_is_ours(kind) and issubclass(kind, tuple)):
        return iter
    if _is_ours(kind) and is_dataclass(kind):
        names = [field.name for field in fields(kind) if field.init]
        return lambda value: [getattr(value, name) for name in names]
    if kind is slice:
        return attrgetter("start", "stop", "step")
    if kind is MethodType:
        return attrgetter("__func__", "__self__")
    if kind is FunctionType:
        return _captured
    raise _NotReusableError


def _captured(function: FunctionType) -> list[Any]:
    """All that one of this package's functions reads, besides its arguments and constants."""
    if not _is_ours(function):
        raise _NotReusableError
    cells = [cell.cell_contents for cell in function.__closure__ or ()]
    return [*cells, function.__defaults__, *(function.__kwdefaults__ or {}).values()]


def _is_ours(definition: Any) -> bool:
    return str(definition.__module__).startswith("ndtnn.")


def _array(tensor: Tensor) -> np.ndarray:
    if tensor.requires_grad or unpack_dual(tensor).tangent is not None:
        raise _NotReusableError
    try:
        return tensor.cpu().numpy()
    except RuntimeError:  # Within a transform of `torch.func`, tensors have no data.
        raise _NotReusableError from None


def _digest(array: np.ndarray) -> tuple[Any, ...]:
    return array.dtype, array.shape, array.strides, hashlib.sha256(array.ravel("K").data).digest()


def _rebuilt(description: Any, objects: list[Any]) -> Any:
    """`objects` are those that have been met so far, in the describer's order."""
    if type(description) is not tuple:
        return description
    kind, *parts = description
    if kind is None:
        return objects[parts[0]]
    if kind is Tensor:
        value = torch.tensor(parts[0], device=parts[1])
    else:
        parts = [_rebuilt(part, objects) for part in parts]
        value = kind(parts) if kind in CONTAINERS else kind(*parts)
    objects.append(value)
    return value
