"""What may stand in the place of a value that is to be estimated."""

import math
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True, eq=False)
class Free:
    """A value for `fit` to estimate: a parameter, a schedule's field, an initial count, and so on.

    Args:
        start: Where the search begins: a number, an array of the value's shape, or a
            `PerReplicate` with a row for each data set.
        lower: The least value allowed. Pass `-math.inf` for a value that may be negative.
        upper: The greatest value allowed.
    """

    start: Any
    lower: Any = 0.0
    upper: Any = math.inf


def is_prior(value: object) -> bool:
    """Whether it is a distribution, without importing NumPyro. A noise has no `event_shape`."""
    return (
        not isinstance(value, type) and hasattr(value, "log_prob") and hasattr(value, "event_shape")
    )


def is_unknown(value: object) -> bool:
    return isinstance(value, Free) or is_prior(value)
