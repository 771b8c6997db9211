"""What a column's title says that the column holds."""

import re
import unicodedata

from ndtnn.problem.text import LOOKALIKES

UNITS = re.compile(r"\s*([(\[{].*|/.*|,.*|@.*|\sin\s.*)")
PARAVIEW_AXIS = re.compile(r"(?:points|coordinates|cell ?centers?)[:_ ]?\(?(\d+)\)?")
LETTER_AXIS = re.compile(
    r"(?:points|coords?|coordinates?|pos|position)?[:_. ]?([xyz])(?:[-_ ]?coord\w*|_[cmuμnk]?m)?"
)
TIME_UNIT = r"(?i:m?s|secs?|seconds|mins?|minutes|h|hrs?|hours|d|days|utc)"
TIME = re.compile(rf"(?i:time)([_ ]{TIME_UNIT})?|t([_ ]{TIME_UNIT})?")
COMSOL_TIME = re.compile(r"(.*?)\s*@.*\b(?:t|[Tt]ime)\s*=\s*([-+]?[\d.]+(?:[eE][-+]?\d+)?)(.*)")
DATES = ("date", "datetime", "timestamp")
VALIDITY = "vtkvalidpointmask"  # ParaView's 0 for a point outside its mesh, whose value is void.
BOOKKEEPING = re.compile(
    r"|index|id|unnamed:0|vtk.*|(point|cell|node|process)(id|number)|block(name|number)|timestep"
    r"|arclength|pointsmagnitude|structuredcoordinates:?\d"
)
DURATION = re.compile(r"(second|sec|minute|hour|day|week|month|year)s?|elapsed")
NO_COORDINATE = re.compile(
    rf"{DURATION.pattern}|(step|timestep|value)s?|temp|temperature|source|flux"
)
LENGTH = re.compile(r"r|radius|depth|height|distance|length|pos|position|location")
MODE = re.compile(r"mode(number|no\.?|index)?|number|[kn]")
# In a title such as `sigma`, `T_err`, `std. dev. of u` or `Δu`, this is all but the value's name.
SIGMA = re.compile(
    r"(?<![^\W_])(sigma|sig|std?[-_. ]*(dev|err)\w*?|std|sd|sem?|(standard[_ ]?)?"
    r"(errors?|deviation)|err|uncertaint(y|ies)|unc)(?![^\W_])([. ]+of)?|^(σ|δ|±|\+/?-)"
)


def plain(title: str) -> str:
    return unicodedata.normalize("NFKC", title.translate(LOOKALIKES)).lstrip("#% ").strip()


def without_units(title: str) -> str:
    return UNITS.sub("", plain(title))


def loose(title: str) -> str:
    return re.sub(r"[\s_]", "", title).casefold()


def axis_number(title: str) -> int | None:
    """k for the title of x_k, such as `x2`, `Y (m)` or `Points:1`."""
    if found := PARAVIEW_AXIS.fullmatch(plain(title).lower()):
        return int(found[1]) + 1
    if "@" in title:
        return None
    if found := re.fullmatch(r"x_?(\d{1,5})", _first_word(title)):
        return int(found[1])
    names = without_units(title).lower(), _first_word(title)
    return next(("xyz".index(m[1]) + 1 for m in map(LETTER_AXIS.fullmatch, names) if m), None)


def is_only_a_coordinate(title: str) -> bool:
    """A bare y or z may also be a value, as in y(x) and z(x, y)."""
    return axis_number(title) is not None and _first_word(title) not in ("y", "z")


def is_time(title: str) -> bool:
    """`t` is a time and `T` a temperature, unless their units say otherwise."""
    name = without_units(title)
    units = plain(title).removeprefix(name).strip("()[]{}/, ").removeprefix("in ")
    if "@" in title or re.fullmatch(r"(°|deg ?)?[cfk]", units, re.I):
        return False
    return bool(TIME.fullmatch(name) or (name == "T" and re.fullmatch(TIME_UNIT, units)))


def is_date(title: str) -> bool:
    return loose(without_units(title)) in DATES


def is_bookkeeping(title: str) -> bool:
    """Whether a program adds such a column by itself."""
    return bool(BOOKKEEPING.fullmatch(loose(without_units(title))))


def is_no_coordinate(title: str) -> bool:
    """Whether the title plainly names a time or a value."""
    return without_units(title) == "T" or bool(NO_COORDINATE.fullmatch(_first_word(title)))


def is_duration(title: str) -> bool:
    return bool(DURATION.fullmatch(_first_word(title)))


def is_length(title: str) -> bool:
    return bool(LENGTH.fullmatch(_first_word(title)))


def is_mode(title: str) -> bool:
    return bool(MODE.fullmatch(loose(without_units(title))))


def quantity(title: str) -> str:
    """The letters and digits of a title, without its units."""
    return re.sub(r"[\W_]", "", without_units(title).lower())


def sigma_of(title: str) -> str | None:
    """The `quantity` whose standard deviation this title names. It is empty for a bare `sigma`."""
    name = re.sub(r"^(sigma|σ|std|sd|err|error)\((\w+)\)", r"\1 \2", plain(title).lower())
    rest, count = SIGMA.subn("", UNITS.sub("", name.replace("+/-", "±")))
    return quantity(rest) if count else None


def time_in(title: str) -> tuple[str, float] | None:
    """The quantity and the time of a title such as COMSOL's `T (K) @ t=0.5`."""
    found = COMSOL_TIME.fullmatch(plain(title))
    return (found[1] + found[3], float(found[2])) if found and found[2].count(".") < 2 else None


def _first_word(title: str) -> str:
    return re.split(r"[ (\[/]", plain(title).lower())[0]
