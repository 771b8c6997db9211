"""Joining what is read off a solution to autograd's graph of its parameters.

A value is computed as always, and zeros are added to it, whose derivatives are the value's. The
zeros of all readings come from one node, so a backward pass asks the solver once.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, Protocol

import torch
from torch import Tensor
from torch.autograd import Function

from ndtnn.errors import InputError

if TYPE_CHECKING:
    from ndtnn.results.solution import Solution

# What an adjoint may serve: u at the points that are the input, ∫u, and the eigenvalues.
Kind = Literal["values", "integral", "eigenvalues"]


class Column(NamedTuple):
    """A reading's derivatives in one parameter, the norm of their error, and its own norm."""

    derivatives: Tensor
    error: float
    norm: float


@dataclass(eq=False)
class Reading:
    """`function(solution, *inputs)`, which may be taken of the solution at other values too."""

    function: Callable[..., Any]
    inputs: tuple[Tensor, ...] = ()
    kind: Kind | None = None
    columns: dict[str, Column] = field(default_factory=dict)  # As far as they have been taken.

    def __call__(self, solution: "Solution", device: torch.device) -> Tensor:
        """As (N,) numbers."""
        found = self.function(solution, *(own.detach() for own in self.inputs))
        return torch.as_tensor(found, dtype=torch.float64, device=device).detach().flatten()


Weighted = tuple[Reading, Tensor]


class Sensitivity(Protocol):
    """What only the run knows."""

    def gradient(self, terms: Sequence[Weighted]) -> dict[str, float]:
        """Of Σ weights · reading, in each parameter that is a tensor."""

    def probes(self) -> Reading:
        """Of u at the problem's probes, which may move with the parameters."""


class Tape:
    """It copies the parameters, so a later change of them in place changes no gradient."""

    def __init__(self, tensors: Mapping[str, Tensor], sensitivity: Sensitivity) -> None:
        self.names, self.sensitivity = list(tensors), sensitivity
        self.device = next(iter(tensors.values())).device
        copies = [own.reshape(()).to(self.device, torch.float64) for own in tensors.values()]
        self._values = torch.stack(copies)
        self.pending: list[tuple[Tape, Reading, Tensor]] = []
        self._token = _Solve.apply(self._values, self.pending)

    def parameters(self) -> dict[str, Tensor]:
        return {name: self._values[i].clone() for i, name in enumerate(self.names)}

    def joined(self, value: Any, reading: Reading) -> Tensor:
        """The reading's value, as a tensor in the graph."""
        value = torch.as_tensor(value, dtype=torch.float64, device=self.device)
        return value + self.zeros(reading, value)

    def zeros(self, reading: Reading, like: Tensor) -> Tensor:
        # Autograd frees a saved tensor after a backward pass, and with it the run behind it. So a
        # list of past losses keeps no run in memory.
        carrier: Any = like.new_empty(0)
        carrier.tape, carrier.reading = self, reading
        zeros: Tensor = _Read.apply(self._token, carrier, like.shape)
        if any(own.requires_grad for own in reading.inputs):
            zeros = _Mixed.apply(zeros, carrier, *reading.inputs)
        return zeros


class _Solve(Function):
    """From the parameters to a token, whose gradient counts the readings that a pass has met."""

    @staticmethod
    def forward(ctx: Any, values: Tensor, pending: list[tuple[Tape, Reading, Tensor]]) -> Tensor:
        ctx.values, ctx.pending = values, pending
        return values.new_zeros(())

    @staticmethod
    def backward(ctx: Any, count: Tensor) -> tuple[Tensor | None, None]:
        met = ctx.pending[len(ctx.pending) - int(count) :]  # An interrupted pass left any others.
        ctx.pending.clear()
        if not met:
            return None, None
        tape, terms = met[0][0], [(reading, weights) for _, reading, weights in met]
        with torch.inference_mode(False), torch.no_grad():
            found = tape.sensitivity.gradient(terms)
        gradient = ctx.values.new_tensor([found[name] for name in tape.names])
        causes = (own for reading, weights in terms for own in (weights, *reading.inputs))
        return _Last.apply(gradient, ctx.values, *causes), None


class _Read(Function):
    """Leaves a reading's weights for `_Solve`."""

    @staticmethod
    def forward(ctx: Any, token: Tensor, carrier: Tensor, shape: torch.Size) -> Tensor:
        ctx.save_for_backward(carrier)
        return carrier.new_zeros(shape)

    @staticmethod
    def backward(ctx: Any, weights: Tensor) -> tuple[Tensor, None, None]:
        (carrier,) = ctx.saved_tensors
        carrier.tape.pending.append((carrier.tape, carrier.reading, weights.flatten().clone()))
        return torch.ones((), dtype=torch.float64, device=carrier.tape.device), None, None


class _Mixed(Function):
    """Makes a derivative in the points a reading too, so that it has one in the parameters."""

    @staticmethod
    def forward(ctx: Any, zeros: Tensor, carrier: Tensor, *inputs: Tensor) -> Tensor:
        ctx.save_for_backward(carrier)
        return zeros.clone()

    @staticmethod
    def backward(ctx: Any, weights: Tensor) -> tuple[Tensor | None, ...]:
        (carrier,) = ctx.saved_tensors
        function, inputs = carrier.reading.function, carrier.reading.inputs
        gradients: list[Tensor | None] = [None] * len(inputs)
        for place, own in enumerate(inputs):
            if torch.is_grad_enabled() and own.requires_grad:
                reading = Reading(
                    partial(_pulled_back, function, place), (weights.clone(), *inputs)
                )
                gradients[place] = carrier.tape.zeros(reading, own)
        return weights, None, *gradients


class _Last(Function):
    """A gradient that cannot be differentiated, and says so in place of giving zero."""

    @staticmethod
    def forward(ctx: Any, gradient: Tensor, *causes: Tensor) -> Tensor:
        return gradient.clone()

    @staticmethod
    def backward(ctx: Any, weights: Tensor) -> None:
        raise InputError(
            "second derivatives through a solve are not served: a gradient in its parameters "
            "cannot be differentiated again; take differences of gradients from two solves"
        )


def _pulled_back(
    function: Callable[..., Tensor],
    place: int,
    solution: "Solution",
    weights: Tensor,
    *inputs: Tensor,
) -> Tensor:
    """The gradient of weights · function in one of its inputs."""
    with torch.enable_grad():
        inputs = tuple(
            own if own.requires_grad else own.detach().requires_grad_() for own in inputs
        )
        values = function(solution, *inputs).flatten()
        return torch.autograd.grad(
            values, inputs[place], weights.flatten(), create_graph=True, materialize_grads=True
        )[0]
