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


class Levels(Free):
    """The values of a walk, a pool or the weekdays, which the library itself leaves unknown."""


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
    """A value of its own for each group in `sample`, log-normal about a common centre.

    Results have `beta` for each group, and `beta.centre` and `beta.sd` if those have priors.

    Args:
        centre: The median over groups: positive numbers, or a prior.
        sd: The standard deviation of the logarithm over groups: a number, or a prior.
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
