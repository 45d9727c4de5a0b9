"""The overdispersion of counts, for Cori's method. Arrays are on `(series, time)`.

The evidence is the second differences of the cases for each unit of infectiousness. Those are blind
to a drifting Rt, and a cap keeps the few at a step from counting for much.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from jaxepi.reproduction.rt.counts import WEEK
from jaxepi.reproduction.rt.running_sums import fixed_sums

_FEWEST_IN_THREE, _LARGEST_SQUARE = 6, 16
_HARMLESS = 1.5  # Times the Poisson variance, which noise in the infectiousness alone can give.
_MANY = 20  # Cases a day, beyond which a day says little more about its weekday.


class Scatter(NamedTuple):
    """For triples of rows.

    Attributes:
        squares: Their expectation is the variance over the mean.
        levels: Their mean count.
        freedom: The degrees of freedom of each series. Triples that overlap count as half.
    """

    squares: np.ndarray
    levels: np.ndarray
    used: np.ndarray
    freedom: np.ndarray

    @classmethod
    def of(
        cls, cases: np.ndarray, pressure: np.ndarray, sound: np.ndarray, overlap: bool = True
    ) -> "Scatter":
        """`sound` marks the rows to go by."""
        count, stride = max(cases.shape[1] - 2, 0), 1 if overlap else 3
        y, force, kept = (
            [x[:, i : count + i : stride] for i in range(3)]
            for x in (cases, pressure, sound & (pressure > 1e-6))
        )
        total = y[0] + y[1] + y[2]
        used = kept[0] & kept[1] & kept[2] & (total >= _FEWEST_IN_THREE)
        with np.errstate(all="ignore"):
            a, b, c = (1 / x for x in force)
            squares = (y[0] * a - 2 * y[1] * b + y[2] * c) ** 2 / (total * (a + 4 * b + c))
            squares *= force[0] + force[1] + force[2]
        return cls(np.where(used, squares, 0), total / 3, used, used.sum(1) / (1 + overlap))

    def exceeds(self, ratio: float = _HARMLESS, risk: float = 0.01) -> np.ndarray:
        """Whether each series' variance is significantly above `ratio` times its mean."""
        mean = np.minimum(self.squares, _LARGEST_SQUARE).sum(1) / np.maximum(self.used.sum(1), 1)
        return special.chdtrc(np.maximum(self.freedom, 1), mean * self.freedom / ratio) < risk

    def dispersion(self, levels: np.ndarray) -> np.ndarray:
        """The variance over the mean at these mean counts, or 1 if a series is like Poisson's.

        It is a + b × the mean, as superspreading and noisy reporting make it. Its own error widens
        it, as Student's t does.
        """
        rows, factors = self.exceeds(1, 0.1), np.ones(levels.shape)
        squares, level, used, freedom = (x[rows] for x in self)
        fitted = 1 + level * (squares / (1 + level)).sum(1, keepdims=True) / used.sum(1)[:, None]
        for _ in range(4):
            weights, excess = used / fitted**2, np.minimum(squares, _LARGEST_SQUARE * fitted) - 1
            w, x, xx, y, xy = (
                (weights * term).sum(1, keepdims=True)
                for term in (1, level, level**2, excess, level * excess)
            )
            slope = (w * xy - x * y) / np.maximum(w * xx - x**2, 1e-9 * w * xx)
            slope = np.clip(slope, 0, np.maximum(xy / xx, 0))
            constant = 1 + np.maximum(y - slope * x, 0) / w
            fitted = constant + slope * level
        student = special.stdtrit(np.maximum(freedom, 2), 0.975) / special.ndtri(0.975)
        factors[rows] = (constant + slope * levels[rows]) * student[:, None] ** 2
        return factors


def weekday_effects(cases: np.ndarray, known: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each day's factor, which is 1 unless an F test finds a pattern, and the cases without it."""
    week, places = np.full(WEEK, 1 / WEEK), np.eye(WEEK)[np.arange(cases.shape[1]) % WEEK]
    means = fixed_sums(cases, week, WEEK // 2)
    used = (fixed_sums(known.astype(float), week, WEEK // 2) > 0.99) & (means > 0)
    weights, freedom = used * means / (means + _MANY), used.sum(1) - WEEK
    with np.errstate(all="ignore"):
        ratios = np.where(used, cases / means, 0)
        effects = (weights * ratios) @ places / (weights @ places)
        effects = effects / effects.mean(1, keepdims=True) @ places.T
        between, within = ((weights * (effects - x) ** 2).sum(1) for x in (1, ratios))
        chance = special.fdtrc(WEEK - 1, freedom, between / (WEEK - 1) / (within / freedom))
        effects = np.where(((chance < 0.01) & (freedom >= WEEK))[:, None], effects, 1)
        return effects, np.where(effects > 0.2, cases / effects, means)
