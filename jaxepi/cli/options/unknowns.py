"""What to estimate, with its starts, bounds and priors, as the command line gives them."""

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Annotated, Any

from jaxepi.cli.options.text import Texts, described, halves, number, pairs, prior_from
from jaxepi.errors import InputError, check_names

if TYPE_CHECKING:
    from jaxepi.models.model import Model

_FIRST_GUESS = 0.5
_WALK_SD, _POOL_SD = 0.3, 1.0
_LOG_SD = 1.5  # 95% of a default prior lies within a factor of 19 of its median.


@dataclass(frozen=True)
class UnknownOptions:
    free: Annotated[
        Texts,
        described(
            "A parameter, an initial compartment, `reporting` or `delay.mean`, to estimate.",
            "NAME[=START]",
        ),
    ] = None
    bounds: Annotated[
        Texts, described("Limits for a free value. [default: 0:inf]", "NAME=LOW:HIGH")
    ] = None
    prior: Annotated[Texts, described("Such as 'beta=LogNormal(0,1)'.", "NAME=PRIOR")] = None
    walk: Annotated[
        Texts, described("Let it drift, with a step every 7 or DAYS days.", "NAME[=DAYS]")
    ] = None
    pool: Annotated[
        Texts, described("With --by: each group has its own, about a centre.", "NAME")
    ] = None
    share: Annotated[Texts, described("With --by: all groups have the same value.", "NAME")] = None

    def unknowns(
        self,
        model: "Model",
        given: dict[str, Any],
        scatter: dict[str, float],
        bayes: bool,
        together: bool,
        table: bool,
        any_name: bool,
    ) -> dict[str, Any]:
        """A `Free` or a prior for each name, starting from its `given` value if it has one.

        `scatter` has a start for each setting of the noise, since those are always estimated.
        `together` says that one problem holds several groups, and `table` that they are its bands.
        `any_name` allows for the parameters of a user's functions.
        """
        from jaxepi.models.free import Free, Pooled, RandomWalk
        from jaxepi.runtime.batching import PerReplicate

        bounds, priors = pairs("--bounds", self.bounds), pairs("--prior", self.prior)
        pooled, shared = self.pool or [], self.share or []
        free, walks = halves(self.free), halves(self.walk)
        if (shared or (pooled and not table)) and not together:
            raise InputError("--pool and --share need the groups that --by gives.")
        if both := set(pooled) & set(shared):
            raise InputError(f"{both.pop()} has both --pool and --share. Give one.")
        every = {name: number(f"--walk {name}", text) if text else 7 for name, text in walks}
        named = (*priors, *every, *pooled, *shared)
        starts = {name: given.get(name) for name in named if name not in scatter}
        starts |= {n: number(f"--free {n}", text) if text else given.get(n) for n, text in free}
        if not starts:
            raise InputError("Name what to estimate, as in --free beta --free gamma.")
        known = (*model.parameters, *model.compartments, "reporting", *scatter)
        known += tuple(name for name in given if "delay." in name)
        check_names("name to estimate", () if any_name else starts, known)
        starts |= {name: start for name, start in scatter.items() if starts.get(name) is None}
        check_names("free value, in --bounds,", bounds, starts)
        if both := bounds.keys() & priors.keys():
            raise InputError(f"{both.pop()} has both --bounds and --prior. Give one.")

        def unknown(name: str, start: Any) -> Any:
            if name in priors:
                return prior_from(f"--prior {name}", priors[name])
            fraction = name == "reporting" or name in model.proportions
            lower, upper = _limits(name, bounds.get(name, "0:1" if fraction else "0:inf"))
            if start is None and bayes and name in model.compartments and upper == math.inf:
                raise InputError(
                    f"No default prior suits every size of {name}. Give a rough one, as in --free "
                    f"{name}=1000, or --bounds, or a --prior."
                )
            if start is None:
                start = 1.0 if name in model.compartments else _FIRST_GUESS
                if not lower < start < upper:
                    start = min(max(start, lower + 1e-3), (lower + upper) / 2)
            return _default_prior(name, start, lower, upper) if bayes else Free(start, lower, upper)

        def scoped(name: str, value: Any) -> Any:
            """A group has its own value unless a flag names it."""
            if name in pooled:
                return Pooled(value, _unknown_sd(_POOL_SD, bayes))
            if isinstance(value, Free):
                return replace(value, shared=name in shared)
            return PerReplicate(value) if together and name not in shared else value

        unknowns = {name: scoped(name, unknown(name, start)) for name, start in starts.items()}
        for name, days in every.items():
            sd = _unknown_sd(_WALK_SD, bayes)
            sd = sd if name in pooled else scoped(name, sd)
            unknowns[name] = RandomWalk(unknowns[name], sd, days)
        return unknowns


def _unknown_sd(scale: float, bayes: bool) -> Any:
    """The unknown sd of a walk or a pool, which the groups share."""
    from jaxepi.models.free import Free

    if not bayes:
        return Free(scale, shared=True)
    from numpyro.distributions import HalfNormal

    return HalfNormal(scale)


def _limits(name: str, text: str) -> tuple[float, float]:
    limits = [number(f"--bounds {name}", part) for part in text.split(":")]
    if len(limits) != 2 or not limits[0] < limits[1]:
        raise InputError(f"--bounds takes {name}=LOW:HIGH, the lower one first, not {text!r}.")
    return limits[0], limits[1]


def _default_prior(name: str, start: Any, lower: float, upper: float) -> Any:
    import numpy as np
    from numpyro import distributions

    start = np.asarray(start, float)
    if math.isfinite(upper - lower):
        return distributions.Uniform(np.full_like(start, lower), upper)
    if (lower, upper) != (0, math.inf) or not (start > 0).all():
        raise InputError(f"{name} needs a positive start, two finite --bounds, or a --prior.")
    return distributions.LogNormal(np.log(start), _LOG_SD)
