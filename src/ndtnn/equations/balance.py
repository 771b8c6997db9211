"""Where nothing fixes the level of a steady solution, its data must add up to zero."""

import math
from collections.abc import Callable, Iterable, Sequence

from ndtnn.equations.cells import holders
from ndtnn.equations.densities import supplied
from ndtnn.equations.equation import Equation
from ndtnn.equations.right_hand_side import Load
from ndtnn.errors import InputError
from ndtnn.problem.domain import Box, Domain, describe_box
from ndtnn.problem.roles import Role
from ndtnn.surrogates.exact import constant_on

BALANCED = 1e-5  # Of the data's size: users type six digits or so.


def leaves_the_mean_free(equation: Equation, imbalance: Callable[[], float]) -> bool:
    """Whether neither A u nor the sources that depend on u have an integral.

    Only a nonlocal form can take it off for every u. `imbalance` measures what is left at a trial
    u, relative to the sources' size.
    """
    is_closed = equation.scales.is_conservative or equation.scales.keeps_mass
    has_forms = any(source.forms for source in equation.sources)
    return is_closed and has_forms and imbalance() < BALANCED


def check_balance(domain: Domain, loads: Sequence[Load], pieces: Iterable[Sequence[Box]]) -> None:
    """Refuse data that do not balance on one of these pieces of the domain."""
    loads = [
        load for load in loads if load.role in (Role.SOURCE, Role.NEUMANN) and not load.is_zero
    ]
    owners = holders([load.fit.surrogate.region.box for load in loads], domain.boxes)
    for boxes in pieces:
        gain = doubt = 0.0
        for fit in (
            load.fit for load, i in zip(loads, owners, strict=True) if domain.boxes[i] in boxes
        ):
            gain += supplied(domain, fit.surrogate)
            one = constant_on(fit.surrogate.region, fit.surrogate.cores[0].device)
            doubt += supplied(domain, one) * fit.size * max(3 * fit.error, BALANCED)
        if abs(gain) > doubt:
            total = math.prod(domain.extents, start=gain)
            raise unbalanced(
                describe_box(boxes[0]),
                f"the source and the Neumann data add up to {total:.6g}, not 0",
            )


def many_densities(pieces: int) -> InputError:
    return InputError(
        f"no unique stationary density: the domain has {pieces} pieces that exchange no "
        "mass; solve each by itself, or give 'initial' and 'time'"
    )


def unbalanced(place: str, cause: str) -> InputError:
    return InputError(
        f"no solution: nothing fixes the level on the piece of the domain that holds "
        f"{place}, and its data do not balance: {cause}; "
        "balance them, give a face a Dirichlet or Robin rule, or set reaction above 0"
    )
