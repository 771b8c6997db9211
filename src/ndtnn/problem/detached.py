"""Tensors that require grad, in places where no gradient reaches them."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual
from torch.overrides import TorchFunctionMode

from ndtnn.errors import InputError
from ndtnn.problem.case import Case
from ndtnn.problem.contents import found_in
from ndtnn.problem.data import PythonFunction
from ndtnn.problem.description import Problem, ProblemLike
from ndtnn.problem.pointwise.function import PointwiseFunction
from ndtnn.problem.questions import centre_of, is_solution
from ndtnn.problem.timed_functions import TimedFunction

WRITE_A_NAME = (
    "For its gradient, write a name in its place and pass parameters={'k': tensor}, one number "
    "for each name; for none, pass tensor.detach()"
)
TAKE_AN_ARGUMENT = (
    "For its gradient, pass parameters={'k': tensor}, one number for each name, and give the "
    "function an argument k; for none, use torch.no_grad() in the function"
)
IN_A_FIT = "To fit with torch, pass parameters={'k': tensor} without 'start' or 'observations'"
IN_ONE_SOLVE = "For its gradient, state both as one problem; for none, pass u.detach()"
CONTAINERS = (Mapping, list, tuple)
FUNCTIONS = (PythonFunction, TimedFunction, PointwiseFunction)


class Detacher:
    """Takes tensors out of the graph, and keeps one message for each entry that had some.

    With grad disabled it takes the parameters' tensors out too, and has nothing to say.
    """

    def __init__(self) -> None:
        self.is_grad_enabled = torch.is_grad_enabled()
        self.messages: dict[str, str] = {}

    def entries(self, entries: Mapping[Any, Any]) -> dict[Any, Any]:
        """A problem's entries, or the settings. A parameter's own tensor is left as it is."""
        return {
            key: self._parameters(value)
            if str(key).strip().lower() == "parameters" and isinstance(value, Mapping)
            else self._detached(value, str(key), WRITE_A_NAME)
            for key, value in entries.items()
        }

    def problem(self, problem: ProblemLike) -> ProblemLike:
        written = vars(problem) if isinstance(problem, Problem) else problem
        return self.entries(written) if isinstance(written, Mapping) else problem

    def tracked(self, case: Case) -> dict[str, Tensor]:
        """The parameters that get gradients. In a fit, none does."""
        tensors = {own.name: own.tensor for own in case.parameters if own.tensor is not None}
        if case.observations is None:
            return tensors
        for name in tensors:
            self._note(f"parameters: {name}", "a tensor beside 'observations'", IN_A_FIT)
        return {}

    def try_functions(self, case: Case) -> None:
        """Call each of the user's functions once, to see whether it uses such a tensor."""
        if not self.is_grad_enabled:
            return
        x, time = np.array([centre_of(case.domain)]), case.interval[0] if case.interval else 0.0
        arguments: dict[type, Callable[[], tuple[Any, ...]]] = {
            PythonFunction: lambda: (x.copy(),),
            TimedFunction: lambda: (x.copy(), time),
            PointwiseFunction: lambda: (x.copy(), time, np.ones(1)),
        }
        parts = [value for key, value in vars(case).items() if key != "domain"]
        for own in found_in(parts, FUNCTIONS):
            entry = re.sub(r" \((component|entry) .*\)", "", own.name)
            if _uses_the_graph(own.function, arguments[type(own)]()):
                what = "a tensor in its function"
                self._note(entry.removeprefix(f"{case.label}: "), what, TAKE_AN_ARGUMENT)

    def _parameters(self, written: Mapping[Any, Any]) -> dict[Any, Any]:
        for name, value in written.items():
            if isinstance(value, Tensor) and unpack_dual(value).tangent is not None:
                raise InputError(f"parameters: {name}: forward mode is not served; use backward()")
        return {
            name: self._detached(value, f"parameters: {name}", IN_A_FIT)
            if isinstance(value, Mapping) or not self.is_grad_enabled
            else value
            for name, value in written.items()
        }

    def _detached(self, value: Any, entry: str, advice: str) -> Any:
        """A tensor with no axes becomes a number."""
        if isinstance(value, Tensor):
            if value.requires_grad:
                self._note(entry, "a tensor", advice)
            return value.detach() if value.ndim else value.item()
        if is_solution(value) and value.detach() is not value:
            self._note(entry, "the earlier solution", IN_ONE_SOLVE)
            return value.detach()
        if not isinstance(value, CONTAINERS):
            return value
        items = list(value.values() if isinstance(value, Mapping) else value)
        if set(map(type, items)) <= {float, int, str}:  # A table may have millions.
            return value
        found = [self._detached(item, entry, advice) for item in items]
        if all(new is old for new, old in zip(found, items, strict=True)):
            return value
        return dict(zip(value, found, strict=True)) if isinstance(value, Mapping) else found

    def _note(self, entry: str, what: str, advice: str) -> None:
        if self.is_grad_enabled:
            self.messages[entry] = f"{entry}: {what} requires grad, but is detached. {advice}"


def _uses_the_graph(function: Callable[..., Any], arguments: Sequence[Any]) -> bool:
    watch = _Watch()
    # If it fails, that is either for the graph's sake, or for the solver to report.
    with suppress(Exception), np.errstate(all="ignore"), torch.enable_grad(), watch:
        watch.see([function(*arguments)])
    return watch.has_seen


class _Watch(TorchFunctionMode):
    """Sees whether torch is handed a tensor that requires grad, and was not made meanwhile."""

    def __init__(self) -> None:
        super().__init__()
        self.has_seen = False
        self._made: dict[int, Any] = {}  # As by a function that differentiates in its points.

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if getattr(func, "__name__", "") in ("detach", "__get__"):
            return func(*args, **kwargs or {})
        self.see([args, list((kwargs or {}).values())])
        result = func(*args, **kwargs or {})
        if torch.is_grad_enabled():  # It is not inside a Function, whose result joins its inputs.
            self._made |= {id(own): own for own in _tensors([result])}
        return result

    def see(self, given: Sequence[Any]) -> None:
        older = (own for own in _tensors(given) if id(own) not in self._made)
        self.has_seen |= torch.is_grad_enabled() and any(own.requires_grad for own in older)


def _tensors(items: Sequence[Any]) -> Iterator[Tensor]:
    for item in items:
        if isinstance(item, Tensor):
            yield item
        elif isinstance(item, list | tuple):
            yield from _tensors(item)
