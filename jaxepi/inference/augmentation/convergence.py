"""Summaries of a reconstruction's draws, and the warnings that they call for."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from jaxepi.errors import warn
from jaxepi.inference.augmentation.posterior.target import Record
from jaxepi.results import diagnostics
from jaxepi.results.draws import by_name

if TYPE_CHECKING:
    import xarray as xr

_MOST_TIMING_RHAT = 1.05
_MANY_REPORTS = 1000


def where_present(draws: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """A change point and its level exist only in some draws. Those are dealt out, in order, into
    as many chains as before. A quantity with hardly any is left out."""
    found = {}
    for name, values in draws.items():
        present = values[np.isfinite(values)]
        if (length := len(present) // len(values)) >= 4:
            found[name] = present[: length * len(values)].reshape(len(values), length)
    return found


def suggest_filters(record: Record) -> None:
    """Before the wait: the sweeps that a chain needs grow with the unreported events."""
    if (count := int((record.dated * record.watched).sum())) > _MANY_REPORTS:
        warn(
            f"With {count:,} reported events and others unreported, the chains may take hours to "
            "converge. Particle MCMC suits this: use jaxepi.sample with method='binomial', or "
            "`jaxepi fit --method binomial --bayes`."
        )


def warn_of_doubts(data: "xr.Dataset") -> None:
    usual = {name: x for name, x in by_name(data).items() if np.isfinite(x).mean() >= 0.5}
    diagnostics.warn_if_unconverged(diagnostics.summary(where_present(usual), 0.95))
    timings = data["events"].values @ np.arange(data.sizes["time"], 0, -1.0)
    for index, flow in enumerate(data["flow"].values.tolist()):
        if (rhat := diagnostics.rhat(timings[..., index])) > _MOST_TIMING_RHAT:
            warn(
                f"The chains have not converged: they disagree on when the {flow!r} events "
                f"happened (R-hat {rhat:.2f}). Raise `warmup` and `thin`."
            )
