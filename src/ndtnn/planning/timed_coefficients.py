"""The functions of time within the sources that depend on u, which the steps must follow."""

from collections.abc import Iterator
from dataclasses import replace

from ndtnn.equations.forcing_term import ForcingTerm
from ndtnn.errors import InputError
from ndtnn.grids.courses import in_spans, typical_courses
from ndtnn.problem.case import Case
from ndtnn.problem.formula.places import LOST_PULSES
from ndtnn.surrogates.region import Region
from ndtnn.surrogates.seeds import seeds
from ndtnn.tensors.random import Random


def timed_coefficients(case: Case, random: Random) -> Iterator[ForcingTerm]:
    """Each as a term with no profile."""
    assert case.interval
    region = Region((*case.domain.bounds, case.interval), is_timed=True)
    data = (datum for source in case.nonlinear for datum in source.coefficients)
    for datum in (datum for datum in data if datum.is_timed(case.dim)):
        if (caveat := seeds(datum, region, case.dim, random.device).caveat) in LOST_PULSES:
            raise InputError(f"{datum.name} {caveat}")
        courses = typical_courses(datum, region, random.fork("coefficients"))
        yield ForcingTerm(replace(courses, panels=in_spans(courses.panels)), [])
