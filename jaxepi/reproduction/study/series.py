"""The simulated counts of a study."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxepi.errors import InputError, check_names
from jaxepi.models.declaration import as_tuple
from jaxepi.models.model import Model
from jaxepi.models.roles import infection_flows, roles
from jaxepi.simulation.simulate import simulate

_BLOCK = 1024
_MOST_TRIES = 100  # For each series that is wanted.


def counted_flows(model: Model, flow: str | Sequence[str] | None) -> tuple[str, ...]:
    """By default those by which people become infectious."""
    if flow is not None:
        check_names("flow", as_tuple(flow), model.flows)
        return as_tuple(flow)
    infectious = roles(model).infectious
    entries = [
        name
        for name, one in model.flows.items()
        if one.target in infectious and one.source not in infectious
    ]
    return tuple(entries) or infection_flows(model)


def simulated_counts(
    model: Model,
    parameters: Mapping[str, Any],
    initial: Mapping[str, Any],
    flows: Sequence[str],
    *,
    days: int,
    min_days: int,
    replicates: int,
    method: Any,
    key: Array,
) -> tuple[np.ndarray, int]:
    """Shape `(replicates, days)`, and how many runs were dropped on the way.

    The first count is whoever starts at the end of the flows.
    """
    targets = {model.flows[name].target for name in flows} - {None}
    size = min(_BLOCK, replicates + replicates // 8 + 1)
    kept: list[np.ndarray] = []
    lasting = np.zeros(0, bool)
    while lasting.sum() < replicates:
        if len(lasting) >= _MOST_TRIES * replicates:
            raise InputError(
                f"Only {lasting.sum()} of {len(lasting):,} outbreaks lasted {min_days} days. Lower "
                "`min_days`, or start with more infected people."
            )
        options = dict(days=days - 1, method=method, replicates=size, progress=False)
        runs = simulate(
            model, parameters, initial, key=jax.random.fold_in(key, len(kept)), **options
        )

        def total(series: Any, names: Any) -> np.ndarray:
            arrays = (
                np.asarray(series[name], float).reshape(size, days, -1).sum(2) for name in names
            )
            return sum(arrays, np.zeros((size, days)))

        counts = total(runs.incidence, flows)
        counts[:, 0] = total(runs, targets)[:, 0]
        alive = np.asarray(runs.ok)
        if min_days:
            alive = alive & (total(runs, roles(model).infected)[:, min(min_days, days - 1)] > 0)
        kept.append(counts[alive])
        lasting = np.append(lasting, alive)
    return np.concatenate(kept)[:replicates], int(
        np.flatnonzero(lasting)[replicates - 1] + 1 - replicates
    )


def misreported(counts: np.ndarray, overdispersion: float, key: Array) -> np.ndarray:
    """Negative binomial reports with variance `count + overdispersion * count**2`."""
    random = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    return random.poisson(
        counts * random.gamma(1 / overdispersion, overdispersion, counts.shape)
    ).astype(float)
