"""Check what each `Observed` counts, what it is a share of, and the functions that it holds."""

import itertools
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxepi.errors import InputError, check_names, first_line
from jaxepi.inference.problem.series import Measure, Series, at_time
from jaxepi.models.free import is_prior
from jaxepi.models.inspection.switches import inspect_use
from jaxepi.models.model import Model
from jaxepi.models.named import Named, Recording
from jaxepi.models.schedules import Schedule
from jaxepi.models.triggers import Triggered
from jaxepi.observation.noise import FromFunction, Multinomial, is_survey
from jaxepi.observation.observed import Observed
from jaxepi.runtime.tracing import float_type, is_traced, under_trace


def parts_of(model: Model, one: Observed, names: Sequence[str] | None = None) -> tuple[int, ...]:
    """The numbers of its compartments or flows, or of some others of the same kind."""
    prevalence, names = one._kind == "prevalence", one._parts if names is None else names
    known = model.compartments if prevalence else tuple(model.flows)
    for name in names:
        if model._parts([name])[0] in (model.flows if prevalence else model.compartments):
            kind, fix = ("flow", "`incidence`") if prevalence else ("compartment", "`prevalence`")
            raise InputError(
                f"{name!r} is a {kind}, so it is observed by {fix}. `{one._kind}` takes one of: "
                f"{', '.join(known)}."
            )
    check_names("compartment" if prevalence else "flow", parts := model._parts(names), known)
    return tuple(map(known.index, parts))


def measure_of(model: Model, one: Observed) -> Measure:
    check_names("axis", one._stratum, model.strata)
    counted, members = np.ones((), float_type()), None
    for axis, labels in model.strata.items():
        chosen = [str(label) for label in one._stratum.get(axis, labels)]
        check_names(axis, chosen, labels)
        counted = np.multiply.outer(counted, np.isin(labels, chosen))
    if one._by:
        labels, flat = model.strata[one._by], np.flatnonzero(counted)
        own = np.array(labels)[np.unravel_index(flat, model._shape)[[*model.strata].index(one._by)]]
        bands = [flat[np.isin(own, some)] for some in one._members.values()]
        members = np.array([*itertools.zip_longest(*bands, fillvalue=-1)], np.int32).T
    columns = one._members.values() if one._members and not one._by else [one._parts]
    parts = tuple(parts_of(model, one, names) for names in columns)
    strata, function = counted if model.strata else None, one._function
    of_flows = one._kind != "prevalence"
    return Measure(of_flows, parts, strata, members, function, model if function else None)


def with_inputs(
    model: Model, series: Series, one: Observed, parameters: Mapping[str, Any]
) -> Series:
    """With its denominator, and a place for each of one group's `parameters` that it reads."""
    reads: dict[str, None] = {}
    compartments = model._parts(one._parts)
    if series.measure.function is not None:
        compartments, reads = _tried_on_the_state(series.measure, one, parameters)
    elif series.measure.of_flows:
        flows = [model.flows[name] for name in compartments]
        compartments = tuple(end for x in flows for end in (x.source, x.target) if end)
    if isinstance(series.noise, FromFunction):
        noise, more = _tried_on_a_mean(series.noise, one, series, parameters)
        series, reads = replace(series, noise=noise), reads | more
    return replace(series, parameters=reads, **_denominator(model, series, one, compartments))


def _denominator(
    model: Model, series: Series, one: Observed, compartments: Collection[str]
) -> dict[str, Any]:
    """As the field of a `Series` that holds it. The series counts in these `compartments`."""
    sample = isinstance(one._noise, Multinomial)  # Whose bands have one denominator.
    like = replace(series.measure, function=None, model=None)
    like = replace(like, members=None) if sample else like
    names = model._parts(one._out_of)
    check_names("compartment or flow", names, (*model.compartments, *model.flows))
    if not names and is_survey(one._noise) and not sample:
        names = _population(model, compartments)
    if not names:
        return {}
    if set(names) <= set(model.compartments) and (like.of_flows or not one._out_of):
        parts = (tuple(map(model.compartments.index, names)),)
        return dict(population=replace(like, of_flows=False, parts=parts))
    if one._kind == "cumulative":
        raise InputError("A running total may be `out_of` compartments only. Use `incidence`.")
    whole = replace(like, parts=(parts_of(model, one, names),))
    if not like.of_flows and (left := [x for x in model._parts(one._parts) if x not in names]):
        raise InputError(f"{left[0]!r} is a part of the whole too. Add it to `out_of`.")
    return dict(out_of=whole)


def _population(model: Model, compartments: Collection[str]) -> tuple[str, ...]:
    """Those that flows join to these. Those `outside` count only if all of them are.

    The dead join nobody, since hosts and vectors may end in one compartment.
    """
    links = [{flow.source, flow.target} - {None} for flow in model.flows.values()]
    ends = set(model.outside) - {flow.source for flow in model.flows.values()}
    joined = set(compartments) - ends or set(compartments) or set(model.compartments)
    links = [link for link in links if not link & (ends - joined)]
    for _ in model.compartments:
        joined = joined.union(*(link for link in links if link & joined))  # type: ignore[arg-type]
    return tuple(x for x in model.compartments if x in (joined - set(model.outside) or joined))


def _tried_on_the_state(
    measure: Measure, one: Observed, parameters: Mapping[str, Any]
) -> tuple[tuple[str, ...], dict[str, None]]:
    """The compartments and the parameters that it reads."""
    model: Any = measure.model
    what, records = f"The function of {one._name!r}", list[Recording]()

    def noting(values: Mapping[str, Any]) -> Recording:
        records.append(Recording(values))
        return records[-1]

    def run(t: Array, state: Any, p: Mapping[str, Any]) -> Array:
        return measure.of_state(t, state, noting(at_time(p, t)), noting)

    usable = _without(Triggered, parameters)
    state = tuple(np.full(model._shape, 2.0 + i) for i in range(len(model.compartments)))
    shape = _explained(what, lambda: inspect_use(what, run, state, usable).shape)
    (p, x, *_), apart = records, bool(one._by or one._stratum)
    _check_reads(what, p.read, Triggered, parameters)
    if shape != model._shape and (shape or apart):
        wanted = [f"one for each stratum, {model._shape}"] * bool(model.strata)
        wanted += ["one number"] * (not apart)
        raise InputError(f"{what} has shape {shape}, but must give {' or '.join(wanted)}.")
    summed = shape and (measure.members is None or measure.members.shape[1] > 1)
    divided = one._out_of or is_survey(one._noise)
    if (divided or (summed and measure.strata.sum() > 1)) and not under_trace():
        once, twice = (run(1.0, tuple(k * x for x in state), usable) for k in (1, 2))  # type: ignore[arg-type]
        if not is_traced(once) and np.any(once) and np.allclose(once, twice, 1e-5, 0):
            fate = "divided by the population" if divided else "summed over the strata"
            raise InputError(
                f"{what} gives a proportion, which would be {fate}. Give a number of people, as in "
                "`p.sensitivity * x.R`. To divide that by some compartments, name them in `out_of`."
            )
    return model._parts([name for name in x.read if name != "N"]), p.read


def _tried_on_a_mean(
    noise: FromFunction, one: Observed, series: Series, parameters: Mapping[str, Any]
) -> tuple[FromFunction, dict[str, None]]:
    """The noise, which now knows whether it is discrete, and the parameters that it reads."""
    what, shape = f"The noise of {one._name!r}", (len(one._times), *[series.bands] * one._is_table)
    reads, supports = dict[str, None](), []

    def run(mean: Array, p: Mapping[str, Any]) -> None:
        distribution = noise.function(mean, Named("parameter", p := Recording(p)))
        if not is_prior(distribution):
            raise InputError(f"{what} must give a NumPyro distribution, not {distribution!r}.")
        if distribution.event_shape or distribution.batch_shape != mean.shape:
            raise InputError(
                f"{what} must give a distribution for each entry of `mean`, shape {mean.shape}, "
                f"not {distribution.shape()}. For a setting by time, use a built-in noise."
            )
        reads.update(p.read)
        supports.append(distribution.support)

    usable = _without(Schedule, parameters)
    for each in shape, (1, *shape[1:]):  # A filter, or a prediction, has other times.
        _explained(what, partial(jax.eval_shape, run, np.ones(each, float_type()), usable))
    _check_reads(what, reads, Schedule, parameters)
    if not is_traced((support := supports[0], one._values)):
        values = one._values
        values = values if one._below is None else np.maximum(values, one._as_values(one._below))
        turn = np.matrix_transpose if one._is_table else np.asarray
        one._refuse(
            ~np.isnan(values) & ~turn(np.asarray(support(turn(values)))),
            f"Its noise allows only values in {support}. Correct it or, if it is under a limit of "
            "detection, give that as `below`.",
        )
    return replace(noise, discrete=support.is_discrete), reads


def _without(kind: type, parameters: Mapping[str, Any]) -> dict[str, Any]:
    """With a stand-in for each that a function may not read."""
    return {name: 1.0 if isinstance(x, kind) else x for name, x in parameters.items()}


def _check_reads(what: str, reads: Collection[str], kind: type, given: Mapping[str, Any]) -> None:
    for name in (name for name in reads if isinstance(given[name], kind)):
        raise InputError(
            f"{what} reads {name!r}, which is a {kind.__name__}. It can read only values that do "
            "not depend on the path" + " or on the time" * (kind is Schedule) + "."
        )


def _explained(what: str, trace: Callable[[], Any]) -> Any:
    try:
        return trace()
    except InputError:
        raise
    except (jax.errors.JAXTypeError, TypeError, ValueError) as error:
        raise InputError(
            f"{what} cannot be evaluated ({first_line(error)}). Give a JAX function of (t, x, p) "
            "for a prevalence, or of (mean, p) for a noise, and arrays whose shapes agree."
        ) from error
