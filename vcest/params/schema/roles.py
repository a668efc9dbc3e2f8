"""What a key bears on. A key is part of the model unless the schema marks it, or its section, with another role.

``store/identity.py`` compares runs by these marks. A key's own mark holds against its section's.
"""

from enum import Enum, auto


class Role(Enum):
    """A mark for ``Annotated``, as in ``tolerance: Annotated[Positive, Role.WHEN_IT_STOPS]``."""

    MODEL = auto()
    GIVEN_VARIANCES = auto()  # values that a variances.txt replaces
    WHAT_IS_ESTIMATED = auto()  # of the (co)variances; at given ones it changes nothing
    VARIANT_OF_G = auto()  # changes the solutions, but their reliabilities may be had with another, or without
    HOW_IT_IS_PUBLISHED = auto()  # the base and the indexes
    HOW_IT_IS_SOLVED = auto()  # changes the solutions by no more than their tolerance
    WHEN_IT_STOPS = auto()  # likewise, and may change while a run is resumed
    WHAT_IS_WRITTEN = auto()  # changes no solution
