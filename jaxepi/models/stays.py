"""Stages whose total stay has a given shape: phase-type distributions, with a mean of 1.

Each has one way in and one way out, so that a model's own flows stay single flows. From the first
stage people may skip ahead, which mixes Erlang stays. From the stage with the way out they may step
aside to a slow one and back, which makes a long tail.
"""

from functools import lru_cache
from typing import NamedTuple, Protocol

import numpy as np

from jaxepi.errors import InputError, first_line

TOLERANCE = 0.02  # The area between the survival curves, as a share of the mean.
_COUNTS = (*range(1, 11), 12, 14, 17, 20, 25, 30)  # Of stages, which are tried in turn.
_MOST_ASIDE = 5
_FASTEST = 50.0  # Faster stages would make a model stiff.
_OCTAVES, _STEPS = range(-10, 11), 16
_TIMES = (2.0 ** np.add.outer(_OCTAVES, np.arange(_STEPS) / _STEPS)).ravel()
_WIDTHS = np.gradient(_TIMES)
_HEAVY = 100.0  # The weight that holds the shares to a sum of 1.
_HASTE = 1e-3  # The penalty on rates well above an Erlang stay's, which cost steps.


class Shape(Protocol):
    """A SciPy or NumPyro distribution. It also has a `mean`."""

    def cdf(self, x: np.ndarray, /) -> np.ndarray: ...


class Stay(NamedTuple):
    """Stages count from 0, where people enter. Rates are multiples of the whole's rate of leaving.

    Attributes:
        steps: Each flow between stages: its source, its target and its rate.
        last: The stage that people leave from, at the rate `leaving`.
        note: How close it is to the shape that was asked for.
    """

    stages: int
    steps: tuple[tuple[int, int, float], ...]
    last: int
    leaving: float
    note: str = ""


def erlang(count: int) -> Stay:
    return Stay(count, tuple((i, i + 1, count) for i in range(count - 1)), count - 1, count)


def matching(name: str, shape: Shape) -> Stay:
    """Stages are added until they come within the tolerance."""
    try:
        mean = float(mean() if callable(mean := getattr(shape, "mean", None)) else mean)  # type: ignore[arg-type]
        survival = 1 - np.asarray(shape.cdf(mean * _TIMES), float).reshape(_TIMES.shape)
        negative = float(shape.cdf(np.zeros(()))) > 1e-3
    except (TypeError, ValueError, NotImplementedError) as error:
        raise InputError(
            f"The stay in {name} must be one distribution with its parameters, such as "
            f"scipy.stats.weibull_min(2): {first_line(error)}"
        ) from None
    if negative or not 0 < mean < np.inf:
        raise InputError(
            f"The stay in {name} must be positive and have a finite mean. Give such a "
            "distribution, as a gamma, a Weibull or a log-normal is."
        )
    stay, area = _closest(np.round(survival, 9).tobytes())
    if area > TOLERANCE:
        raise InputError(
            f"No {_COUNTS[-1]} stages or fewer match the stay in {name} to {TOLERANCE:.0%} of its "
            f"mean: the closest tried is {area:.1%} off. It is too narrow, too abrupt or too "
            f"long-tailed. Give a milder one or, if it is narrow, more stages, as in {name}=100."
        )
    return stay


@lru_cache(32)
def _closest(curve: bytes) -> tuple[Stay, float]:
    """To this survival curve at `_TIMES`, with the area between the two."""
    wanted, aside, tried = np.frombuffer(curve), 0, []
    # No stages vary less than an Erlang stay of as many does.
    fewest = int(np.clip(0.2 + max(_sd(wanted), 0.01) ** -2, 1, _COUNTS[-1]))
    for count in [fewest, *(count for count in _COUNTS if count > fewest)]:
        for extra in range(max(aside - 1, 0), min(count - 1, aside + 1, _MOST_ASIDE) + 1):
            stay = _fitted(wanted, count - extra, extra)
            tried.append((_area(stay, wanted), stay))
        area, stay = min(tried)
        aside = stay.stages - stay.last - 1
        if area <= TOLERANCE:
            break
    survival = _survival(_generator(stay))[:, 0]
    note = (
        f"off by {area:.1%} of the mean and at most {abs(survival - wanted).max():.3f} in "
        f"survival, with sd / mean {_sd(survival):.2f} for {_sd(wanted):.2f}"
    )
    return stay._replace(note=note), area


def _fitted(wanted: np.ndarray, main: int, aside: int) -> Stay:
    """By least squares. Given the rates, the shares of the skips are a linear problem."""
    from scipy import optimize

    weights, entries = np.sqrt(_WIDTHS * (1 + _TIMES)), max(main - 1, 1)

    def unskipped(logs: np.ndarray) -> Stay:
        pace, leaving, *others = np.exp(logs)
        steps = [(i, i + 1, pace) for i in range(main - 1)]
        for i, (there, back) in enumerate(np.reshape(others, (-1, 2)), main):
            steps += [(main - 1, i, there), (i, main - 1, back)]
        return Stay(main + aside, tuple(steps), main - 1, leaving)

    def mixed(logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """All main stages have one pace, so a skip to stage i + 1 is like a start in stage i."""
        generator = _generator(unskipped(logs))
        curves = weights[:, None] * _survival(generator)
        rows = np.vstack([curves, _means(generator), np.full(main + aside, _HEAVY)])
        target = np.append(weights * wanted, [1, _HEAVY])
        shares = optimize.nnls(rows[:, :entries], target, maxiter=1000)[0]
        haste = _HASTE * np.maximum(np.exp(logs) / (main + aside) - 1.5, 0)
        return np.append(rows[:, :entries] @ shares - target, haste), shares

    slower = np.outer(4.0 ** -np.arange(1, aside + 1), [1, 2]).ravel()
    start = np.log(np.append([1.1, 1.1], slower) * (main + aside))
    bounds = -8, np.log(_FASTEST)
    logs = optimize.least_squares(lambda x: mixed(x)[0], start, bounds=bounds, max_nfev=50).x
    stay, shares = unskipped(logs), mixed(logs)[1]
    if main > 1:
        skips = [(0, i + 1, x * np.exp(logs[0])) for i, x in enumerate(shares) if x > 1e-3]
        stay = stay._replace(steps=(*skips, *stay.steps[1:]))
    return _tidied(stay)


def _tidied(stay: Stay) -> Stay:
    """With a mean of 1, and with rates short enough to print and to agree between machines."""
    mean = _means(_generator(stay))[0]
    steps = tuple((a, b, float(f"{rate * mean:.4g}")) for a, b, rate in stay.steps)
    # The mean is a + b / leaving, so two values give the rate at which it is exactly 1.
    once, twice = (_means(_generator(stay._replace(steps=steps, leaving=x)))[0] for x in (1, 0.5))
    return stay._replace(
        steps=steps, leaving=float(f"{(twice - once) / (1 + twice - 2 * once):.12g}")
    )


def _generator(stay: Stay) -> np.ndarray:
    rates = np.zeros((stay.stages, stay.stages))
    for source, target, rate in stay.steps:
        rates[source, target] = rate
    return rates - np.diag(rates.sum(1) + stay.leaving * (np.arange(stay.stages) == stay.last))


def _means(generator: np.ndarray) -> np.ndarray:
    return np.linalg.solve(-generator, np.ones(len(generator)))


def _survival(generator: np.ndarray) -> np.ndarray:
    """From each stage, shape `(time, stage)`. The first times are so short that a series serves."""
    small, same = generator * _TIMES[:_STEPS, None, None], np.eye(len(generator))
    moved, curves = same, []
    for order in range(10, 0, -1):
        moved = same + small @ moved / order
    for _ in _OCTAVES:
        curves.append(moved.sum(-1))
        moved = moved @ moved
    return np.concatenate(curves)


def _area(stay: Stay, wanted: np.ndarray) -> float:
    """Both have a mean of 1, so their difference inside the grid is also that beyond it."""
    gaps = _survival(_generator(stay))[:, 0] - wanted
    return float(_WIDTHS @ abs(gaps) + abs(_WIDTHS @ gaps))


def _sd(survival: np.ndarray) -> float:
    """From the distance to a stay of exactly 1, which keeps the digits of a narrow one."""
    return float(np.sqrt(2 * _WIDTHS @ ((_TIMES - 1) * (survival - (_TIMES < 1)))))
