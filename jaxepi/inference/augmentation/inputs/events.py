"""What is known of one flow's events."""

from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import Any

from jaxepi.errors import InputError, check_count, check_names
from jaxepi.models.free import is_prior

MEANINGS = ("at-random", "lower-bound")


@dataclass(frozen=True, eq=False)
class Events:
    """A series for `reconstruct` in which some or all of the events have no date.

    Args:
        dated: The events with a date, as daily `Cases`, a Series or an array of shape `(day,)`.
            NaN marks a day on which nothing was recorded. The default is none.
        total: How many events there were, dated or not, if that is known.
        missing: `"at-random"` if each event lost its date independently of the others. That needs
            a `total`, a final size or `reporting`. `"lower-bound"` asks only that each day has at
            least its dated events.
        reporting: The probability that an event is reported: a number or a NumPyro prior.
        undated_on: The days or dates on which undated events can lie, or a `slice(first, last)`
            that includes both ends and may leave either open. The default is every day from the
            first row of `dated` on.
    """

    dated: Any = None
    _: KW_ONLY
    total: int | None = None
    missing: str = "at-random"
    reporting: Any = None
    undated_on: Any = None

    def __post_init__(self) -> None:
        check_names("meaning of `missing`", [self.missing], MEANINGS)
        if self.total is not None:
            check_count("total", whole(self.total), least=0)
        if self.reporting is None:
            return
        if self.dated is None or self.missing != "at-random":
            raise InputError(
                "`reporting` says that the dated events are a random sample of all events. Give "
                "`dated`, and leave `missing` as 'at-random'."
            )
        known = isinstance(self.reporting, Real) and 0 < float(self.reporting) <= 1
        if not (known or is_prior(self.reporting) or isinstance(self.reporting, str)):
            raise InputError(
                f"`reporting` must be above 0 and at most 1, or a prior such as Beta(8, 2), not "
                f"{self.reporting!r}."
            )


def whole(value: Any) -> Any:
    """A float such as 316.0 as an integer. Anything else is left for the check that follows."""
    scalar = value.item() if getattr(value, "shape", None) == () else value
    return int(scalar) if isinstance(scalar, float) and scalar.is_integer() else scalar
