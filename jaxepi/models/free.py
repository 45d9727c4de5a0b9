"""What may stand in the place of a value that is to be estimated."""

import math
from dataclasses import dataclass
from typing import Any


class Unchosen(float):
    """A default that can be told from the same number given by the user."""


@dataclass(frozen=True, eq=False)
class Free:
    """A value for `fit` to estimate: a parameter, a schedule's field, an initial count, and so on.

    Args:
        start: Where the search begins: a number, an array of the value's shape, or a
            `PerReplicate` with a row for each data set. A tree starts from a tree.
        lower: The least value allowed. Pass `-math.inf` for a value that may be negative, as a
            tree's arrays may by default.
        upper: The greatest value allowed.
    """

    start: Any
    lower: Any = Unchosen(0)  # noqa: RUF009 (it cannot change)
    upper: Any = math.inf

    def _for_weights(self, start: Any) -> "Free":
        return Weights(
            start, -math.inf if isinstance(self.lower, Unchosen) else self.lower, self.upper
        )


class Weights(Free):
    """One array of a tree. Its entries are of size about 1, and mean nothing one by one."""


def is_prior(value: object) -> bool:
    """Whether it is a distribution, without importing NumPyro. A noise has no `event_shape`."""
    return (
        not isinstance(value, type) and hasattr(value, "log_prob") and hasattr(value, "event_shape")
    )


def is_unknown(value: object) -> bool:
    return isinstance(value, Free) or is_prior(value)
