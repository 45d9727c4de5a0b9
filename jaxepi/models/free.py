"""What may stand in the place of a value that is to be estimated."""

import math
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True, eq=False)
class Free:
    """A value to estimate, with a flat prior: a parameter, a schedule's field, an initial count.

    Args:
        start: Where the search begins: a number, an array of the value's shape, or one for each
            group, as a pandas Series or a `PerReplicate`. A tree starts from a tree.
        lower: The least value allowed. The default is 0, and no limit for a tree's arrays.
        upper: The greatest value allowed.
        shared: Whether all groups have the same value. By default each has its own.
    """

    start: Any
    lower: Any = None
    upper: Any = math.inf
    shared: bool = False


class Weights(Free):
    """One array of a tree. Its entries are of size about 1, and mean nothing one by one."""


@dataclass(frozen=True, eq=False)
class RandomWalk:
    """A value that drifts, for `fit` and `sample`: its logarithm takes a normal step at intervals.

    It stands for a whole parameter or for `reporting`. It spans the data, and goes on in
    predictions. Each group has a path of its own. Results have `beta`, with a value for each
    interval, and `beta.first` and `beta.sd` if those are unknown.

    Args:
        first: The value at the start: positive numbers, or an unknown.
        sd: The standard deviation of a step, where 0.1 is about 10%: a number, or an unknown.
            `fit` estimates it from the marginal likelihood.
        every: The days between steps.
    """

    first: Any
    sd: Any
    every: Any = 7


@dataclass(frozen=True, eq=False)
class Pooled:
    """A value of its own for each group, log-normal about a common centre.

    Results have `beta` for each group, and `beta.centre` and `beta.sd` if those are unknown.

    Args:
        centre: The median over groups: positive numbers, or an unknown.
        sd: The standard deviation of the logarithm over groups: a number, or an unknown.
    """

    centre: Any
    sd: Any


def is_prior(value: object) -> bool:
    """Whether it is a distribution, without importing NumPyro. A noise has no `event_shape`."""
    return (
        not isinstance(value, type) and hasattr(value, "log_prob") and hasattr(value, "event_shape")
    )


def is_unknown(value: object) -> bool:
    return isinstance(value, Free | RandomWalk | Pooled) or is_prior(value)
