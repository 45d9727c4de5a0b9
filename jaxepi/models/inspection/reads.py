"""The names that each rate asks for."""

from typing import Any, NamedTuple

import jax

from jaxepi.models.declaration import Declaration, remembered
from jaxepi.models.named import Recording
from jaxepi.models.strata.rates import RateByStratum


class Reads(NamedTuple):
    counts: frozenset[str]  # Compartments, and `N`.
    parameters: frozenset[str]


@remembered
def reads(model: Declaration) -> dict[str, Reads]:
    """For each flow. With strata, these are the names that the original rate reads."""
    found = {}

    def rates(t: Any, counts: dict[str, Any], values: dict[str, Any]) -> None:
        for name, flow in model.flows.items():
            if isinstance(flow.rate, RateByStratum):
                found[name] = reads(flow.rate.base)[flow.rate.name]
            else:
                model._rate(name, t, x := Recording(counts), p := Recording(values))
                found[name] = Reads(frozenset(x.read), frozenset(p.read))
            if flow.moves:
                found[name] = found[name]._replace(parameters=found[name].parameters | {flow.moves})

    jax.eval_shape(rates, *model._stand_in_point())
    return found
