"""The outbreak's rough shape, which sets the kernels' speed and never their target."""

from typing import Any, NamedTuple

import numpy as np

from jaxepi.inference.augmentation.moves.bands import WIDTH
from jaxepi.inference.augmentation.moves.routes import Timing, Trades, find_trades
from jaxepi.inference.augmentation.posterior import Target, exits, running, stoichiometry
from jaxepi.models import dynamics

_MOST_STRIDES = 8
_STRIDE_RATIO = 3
_TRADES_A_SWEEP = 3


class Guide(NamedTuple):
    """One chain's typical running totals, and when its people tend to move."""

    totals: Any
    timing: Timing


class Plan(NamedTuple):
    """The updates that make one sweep. Entries from `count` on are padding.

    Attributes:
        flows: The series that each update changes.
        sizes: Its stride, or how many events it moves.
        shares: Its part in the series' rate of acceptance.
        tries: How many trades follow.
        spacings: For each level between switches, its lattice's least and greatest spacing.
        leaps: For each update, a step of the unknowns to try with it, shape `(update, unknown)`.
    """

    flows: Any
    sizes: Any
    shares: Any
    count: Any
    trades: Trades
    tries: Any
    spacings: Any
    leaps: Any


def smoothed(series: np.ndarray, days: float) -> np.ndarray:
    from scipy.ndimage import gaussian_filter1d

    return gaussian_filter1d(np.asarray(series, float), days, axis=-1)


def make_guide(target: Target, counts: np.ndarray) -> Guide:
    """From typical counts, of shape `(flow, day)`."""
    record, length = target.record, counts.shape[1]
    undated = smoothed(counts - record.dated, 1.0) * record.open
    totals = running(record.dated + undated)
    state: Any = dynamics.moved(target.model, tuple(target.initial), tuple(running(counts)))
    stays = np.ones(len(counts))
    for source, flows in exits(target.model).items():
        stays[flows] = np.sum(state[source] + np.zeros(length + 1)) / (counts[flows].sum() + 1)
    lag = np.arange(-length, length)
    lags = (lag > 0) * np.exp(-np.abs(lag) / np.maximum(stays, 1)[:, None])
    first = smoothed(undated, 3.0) + (0.2 * undated.sum(1, keepdims=True) + 0.1) / length
    return Guide(np.round(totals), Timing(first, lags))


def make_plan(
    method: str,
    target: Target,
    sums: np.ndarray,
    counts: np.ndarray,
    *,
    summed: int | None = None,
    moved: int = 1,
    spreads: Any = (),
    leaps: np.ndarray | None = None,
) -> Plan:
    """From the known `sums` of totals and typical `counts`.

    Args:
        spreads: The sd of each level's prior.
        leaps: What `joint.find_leaps` gave.
    """
    free, record = target.record.open.any(1), target.record
    updates: list[Any] = []
    for flow in np.flatnonzero(free):
        # Given the rest, a running total varies by about the root of a week's undated events.
        spread = np.sqrt(7 * max(smoothed(counts[flow] - record.dated[flow], 3.0).max(), 0))
        strides = [s for s in _STRIDE_RATIO ** np.arange(_MOST_STRIDES) if s * WIDTH < 6 * spread]
        sizes: list[Any] = (strides or [1]) if method == "gibbs" else [moved]
        updates += [(flow, size, 1 / len(sizes)) for size in sizes if flow != summed]
    table = np.zeros((len(free) * _MOST_STRIDES, 3))
    table[: len(updates)] = np.reshape(updates, (-1, 3))
    trades = find_trades(target.model, free, sums, relocate=method == "gibbs")
    tries = _TRADES_A_SWEEP * min(int(trades.count), 3)
    widest = np.asarray(spreads, float) / 2
    spacings = np.stack([np.minimum(widest / 2, 2 / np.sqrt(counts.sum(1).max() + 1)), widest])
    flows, sizes = table[:, :2].T.astype(int)
    if leaps is not None and summed is not None:
        # The unknowns already move freely against the exits that follow a summed flow.
        entered = stoichiometry(target.model)[:, summed].argmax()
        leaps = leaps * (stoichiometry(target.model)[entered] >= 0)[:, None]
    # Only a series' widest bands leave room to follow the unknowns.
    widest_bands = (flows != np.roll(flows, -1)) | (np.arange(len(flows)) == len(updates) - 1)
    steps = None if leaps is None else leaps[flows] * widest_bands[:, None]
    count = np.asarray(len(updates))
    return Plan(flows, sizes, table[:, 2], count, trades, np.asarray(tries), spacings, steps)
