"""One case, from its ticket to its verdict."""

import importlib
import time
import traceback
import warnings
from dataclasses import dataclass, field, replace
from typing import Any

import ndtnn
from audits.answers import Case, Reading
from audits.draws import Draw

VERDICTS = ("holds", "warned", "MISS", "refused", "crash", "hang", "overrun")
MISS_RATIO = 5
DEADLINE_SHARE = 0.1  # With the families that set their own, about one case in eight.


@dataclass(frozen=True)
class Ticket:
    """All that a case depends on. `fixed` overrides some of its choices."""

    module: str
    seed: int
    number: int
    fixed: dict[str, Any] = field(default_factory=dict)

    @property
    def family(self) -> str:
        return self.module.rpartition(".")[2]

    @property
    def name(self) -> str:
        return f"{self.family}:{self.number}"


@dataclass(frozen=True)
class Outcome:
    """`call` is the input as a line of Python, and `simpler` is that of the case's `Draw`."""

    ticket: Ticket
    call: str = ""
    simpler: dict[str, list[Any]] = field(default_factory=dict)
    has_deadline: bool = False
    verdict: str = "crash"
    worst: Reading | None = None
    message: str = ""
    cpu_seconds: float = 0

    @property
    def is_fault(self) -> bool:
        return self.verdict not in ("holds", "warned")


def drawn(ticket: Ticket) -> tuple[Case, Outcome]:
    """The case, and what is known of its outcome before it is solved."""
    draw = Draw(f"{ticket.seed} {ticket.name}", ticket.fixed)
    case = importlib.import_module(ticket.module).case(draw)
    if "max_seconds" not in case.settings and draw.chance("deadline", DEADLINE_SHARE):
        case.settings["max_seconds"] = draw.scale("max_seconds", 0.05, 3)
    keywords = "".join(f", {key}={value!r}" for key, value in case.settings.items())
    call = f"ndtnn.solve({case.problem!r}{keywords})" + (case.remark and f"  # {case.remark}")
    return case, Outcome(ticket, call, draw.simpler, "max_seconds" in case.settings)


def judged(case: Case, outcome: Outcome) -> Outcome:
    start = time.process_time()
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", ndtnn.AccuracyWarning)
            u = ndtnn.solve(case.problem, **case.settings)
            readings = list(case.answer.readings(u, case.problem))
        worst = max(readings, key=lambda reading: reading.ratio)
        doubts = [str(item.message) for item in caught if item.category is ndtnn.AccuracyWarning]
        seconds, limit = u.metrics["seconds"], case.settings.get("max_seconds")
        verdict, message = verdict_on(worst, doubts, seconds, limit)
        outcome = replace(outcome, verdict=verdict, worst=worst, message=message)
    except ndtnn.InputError as error:
        outcome = replace(outcome, verdict="refused", message=str(error))
    except Exception:
        outcome = replace(outcome, verdict="crash", message=traceback.format_exc(-3))
    return replace(outcome, cpu_seconds=time.process_time() - start)


def verdict_on(
    worst: Reading, doubts: list[str], seconds: float, limit: float | None
) -> tuple[str, str]:
    """The verdict on a run that ended with a solution, and a message."""
    if not doubts and worst.ratio > MISS_RATIO:
        return "MISS", ""
    if limit is not None and seconds > limit + max(limit / 5, 3):
        return "overrun", f"{seconds:.1f} s for max_seconds={limit}"
    return ("warned" if doubts else "holds"), "\n".join(doubts)
