"""Between a `ModelProblem` and the events that a reconstruction takes.

A count of an `Observed` covers the day up to its time, and a day of events begins at its time.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from jaxepi.data import calendar
from jaxepi.errors import InputError
from jaxepi.inference.augmentation.inputs.events import Days, Events
from jaxepi.inference.problem.building import Statement, stated
from jaxepi.inference.problem.measures import parts_of
from jaxepi.inference.problem.placement import ending
from jaxepi.models.free import is_unknown
from jaxepi.models.model import Model
from jaxepi.observation.noise import Binomial
from jaxepi.observation.observed import Observed, as_observations
from jaxepi.runtime.batching import is_marked
from jaxepi.simulation.call import engine_for
from jaxepi.simulation.chain.binomial import ChainBinomial

DAILY = ChainBinomial(step=1)
_BY_FILTERS = (
    "That needs another algorithm, particle MCMC: use jaxepi.sample with method='binomial'."
)


def of_observed(
    model: Model, parameters: Mapping[str, Any], initial: Any, observed: Any, start: Any
) -> Statement:
    """By default the outbreak starts with the first count's day, so that no count is lost."""
    if start is None:
        start = calendar.period_ends(min(one._times[0] for one in as_observations(observed)), -1)
    return stated(model, parameters, initial, observed, start, DAILY)


def of_events(
    model: Model,
    parameters: Mapping[str, Any],
    initial: Mapping[str, Any],
    dated: Mapping[str, np.ndarray],
    days: Days,
) -> Statement:
    """Each flow with `dated` events is a series without noise."""
    times = calendar.as_given(days.times, days.origin)
    observed = [Observed(x, times, incidence=n, period=1)._with(_lag=1) for n, x in dated.items()]
    statement = stated(model, parameters, initial, observed, times[0], DAILY)
    line = ending(statement.observed, calendar.Timeline(None, days.first, days.origin))
    return replace(statement, start=days.first, line=line)


def as_events(statement: Statement) -> tuple[dict[str, Any], dict[str, Any]]:
    """The parameters, with any unknown share that is reported, and what is known of each flow."""
    model, line, engine = statement.labels.model, statement.line, engine_for(statement.method)
    if not isinstance(engine, ChainBinomial) or engine.step not in (None, 1) or engine.poisson:
        raise InputError(
            f"A reconstruction is of the daily chain binomial, not of {type(engine).__name__} as "
            "this problem has it. Give the problem method='binomial'."
        )
    parameters, events = dict(statement.parameters), {}
    for one in statement.observed:
        (opens, ends), share = one._periods(line), one._reporting
        if fault := _fault(one, ends - opens, (ends - line.start) % 1):
            raise InputError(
                f"A reconstruction takes the daily events of a flow, all or a random share of "
                f"them, but {one._name!r} {fault}. {_BY_FILTERS}"
            )
        flow, *others = (list(model.flows)[index] for index in parts_of(model, one))
        if others or flow in events:
            raise InputError(f"A reconstruction takes one series for each flow. {_BY_FILTERS}")
        counts, begun = np.full(round(line.times[-1] - line.start), np.nan), opens >= line.start
        counts[np.round(opens[begun] - line.start).astype(int)] = one._values[begun]
        if is_unknown(share):
            share = f"{one._prefix}reporting"
            parameters[share] = one._reporting
        share = share if isinstance(share, str | None) else float(share)
        events[flow] = counts if one._noise is None else Events(counts, reporting=share)
    return parameters, events


def _fault(one: Observed, periods: np.ndarray, fractions: np.ndarray) -> str | None:
    share, noise = one._reporting, one._noise
    one_share = is_unknown(share) or not (callable(share) or is_marked(share) or np.ndim(share))
    thinned = isinstance(noise, Binomial) and noise.tested is None and one_share
    faults = {
        "is no incidence": one._kind != "incidence",
        "has groups or bands": one._values.ndim > 1,
        "is a share, or is censored": one._out_of or one._below is not None,
        "is not by whole days": (periods != 1).any() or fractions.any(),
        "has a delay or weekday effects": one._delay is not None or one._weekday is not None,
        f"has {type(noise).__name__} noise, or a share that varies": noise and not thinned,
        "has `reporting` without Binomial noise": not noise
        and not (one_share and share in (None, 1)),
    }
    return next((fault for fault, holds in faults.items() if holds), None)
