"""Each kind of datum, declared once.

A coefficient that is given in the boxes is read, checked, fitted and reported from its row here.
It needs only its key in `Problem` besides, and a model that makes a term of its fit.
"""

from enum import Enum


class Support(Enum):
    """Where a datum is given."""

    BOXES = "boxes"
    FACES = "faces"
    EXTERIOR = "exterior"
    OPERATOR = "operator"  # In the boxes, as an entry of one of its parts.


class Sign(Enum):
    """What a datum must be, in the words of the refusal."""

    ANY = "finite"
    NOT_NEGATIVE = "0 or more"
    POSITIVE = "above 0"

    def allows(self, least: float, rounding: float = 0.0) -> bool:
        if self is Sign.POSITIVE:
            return least > rounding
        return self is Sign.ANY or least >= -rounding


class Role(Enum):
    """What a datum stands for. The value is its key in a problem and in stored files.

    The fit's error is reported as `<metric>_fit_error`. `default` stands for a datum left out.
    """

    # key, support, sign, may_hold_time, metric, default
    SOURCE = "source", Support.BOXES, Sign.ANY, True, "source"
    INITIAL = "initial", Support.BOXES, Sign.ANY, False, "initial"
    DIRICHLET = "dirichlet", Support.FACES, Sign.ANY, True, "boundary"
    NEUMANN = "neumann", Support.FACES, Sign.ANY, True, "boundary"
    AMBIENT = "ambient", Support.FACES, Sign.ANY, True, "boundary"
    EXTERIOR = "exterior", Support.EXTERIOR, Sign.ANY, True, "boundary"
    ROBIN = "robin", Support.FACES, Sign.NOT_NEGATIVE, False, "coefficient"
    CONDUCTIVITY = "conductivity", Support.BOXES, Sign.POSITIVE, False, "coefficient", 1.0
    CAPACITY = "capacity", Support.BOXES, Sign.POSITIVE, False, "coefficient", 1.0
    REACTION = "reaction", Support.BOXES, Sign.ANY, False, "coefficient"
    LAPLACIAN = "laplacian", Support.OPERATOR, Sign.ANY, False, "coefficient"
    DRIFT = "drift", Support.OPERATOR, Sign.ANY, False, "coefficient"

    def __new__(cls, key: str, *_: object) -> "Role":
        role = object.__new__(cls)
        role._value_ = key
        return role

    def __init__(
        self,
        key: str,
        support: Support,
        sign: Sign,
        may_hold_time: bool,
        metric: str,
        default: float = 0.0,
    ) -> None:
        self.key, self.support, self.sign = key, support, sign
        self.may_hold_time, self.metric, self.default = may_hold_time, metric, default

    @property
    def is_coefficient(self) -> bool:
        """Whether its fit is part of the operator, and not of the right-hand side."""
        return self.metric == "coefficient"


ROLES = {role.key: role for role in Role}
# The coefficients that are given in the boxes, each under its own key of a problem.
MATERIALS = tuple(role for role in Role if role.is_coefficient and role.support is Support.BOXES)
