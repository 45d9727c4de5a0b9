"""From a user's arguments to a checked problem."""

from collections import UserDict
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import numpy as np
from scipy import special

from jaxepi.errors import InputError, listed, warn
from jaxepi.inference.problem.latents import Latent, Pool
from jaxepi.inference.problem.model_problem import Initial, ModelProblem, Values, declared
from jaxepi.inference.problem.placement import place, timeline_of
from jaxepi.inference.problem.reporting import check_delay_fits, with_checked_delay
from jaxepi.inference.problem.series import Series
from jaxepi.inference.problem.setup import Setup, example_of
from jaxepi.inference.problem.unknowns import (
    Unknowns,
    completed,
    fill,
    is_slot,
    slots_in,
    unpack,
    with_trees,
)
from jaxepi.models.derived import is_derived
from jaxepi.models.free import Free, Levels
from jaxepi.models.inputs import (
    as_arrays,
    bind,
    check_model,
    check_parameter_names,
    derived_values,
)
from jaxepi.models.model import Model
from jaxepi.models.named import Named
from jaxepi.models.strata.labels import by_label, is_labelled, labels_of
from jaxepi.observation import misfit
from jaxepi.observation.observed import as_observations
from jaxepi.runtime.batching import (
    PerReplicate,
    first_replicate,
    is_marked,
    replicate_count,
    replicate_counts,
)
from jaxepi.runtime.programs import Function
from jaxepi.runtime.tracing import float_type, is_traced
from jaxepi.simulation.call import engine_for
from jaxepi.simulation.whole_counts import check_float32, check_initial

_MOST_REPORTED = 1000  # Entries of one derived array.


class _Watched(UserDict[str, Any]):
    """Notes the names that are read."""

    def __init__(self, values: Values, read: set[str]) -> None:
        super().__init__(values)
        self.read = read

    def __getitem__(self, name: str) -> Any:
        self.read.add(name)
        return self.data[name]


def set_up(
    model: Model, parameters: Values, initial: Initial, observed: Any, start: Any, method: Any
) -> Setup:
    """Check everything that can be checked before solving."""
    check_model(model)
    engine, observed = engine_for(method), as_observations(observed)
    if not isinstance(parameters, Mapping) or not set(model.parameters) <= set(parameters):
        check_parameter_names(model, parameters)
    line, groups = (
        timeline_of(observed, start),
        next((x._groups for x in observed if x._groups), ()),
    )
    parameters, initial = _by_group(parameters, groups), _by_group(initial, groups)
    unknowns = Unknowns(parameters := with_trees(model, parameters), line)
    unknowns.derived = {name for name, value in parameters.items() if is_derived(value)}
    given = {name: unknowns.take(name, value, varying=True) for name, value in parameters.items()}
    rule = Function(initial) if callable(initial) else None
    counts: Any = {} if rule else initial
    if isinstance(counts, Mapping):
        counts = {name: unknowns.take(f"{name}(0)", value) for name, value in counts.items()}
    times, series = place(model, observed, line, unknowns)
    _check_pools(unknowns, series)

    unknowns.found = {name: _by_label(model, name, x) for name, x in unknowns.found.items()}
    examples = {name: example_of(name, unknown) for name, unknown in unknowns.found.items()}
    for latent in (latents := tuple(unknowns.latents.values())):
        examples[latent.levels] = _level_start(first_replicate(fill(latent, examples)))
        unknowns.found[latent.levels] = Levels(examples[latent.levels])
    shapes = tuple((name, np.shape(example)) for name, example in examples.items())
    examples = completed(first_replicate(latents), examples)
    derived = derived_values(model, named := fill(given, examples), line.origin)
    unknowns.referred.update(derived.values, *derived.reads.values())
    named |= derived.values
    checked = bind(model, declared(model, named), fill(counts, named | examples), line.origin)
    bound = checked.parameters | {
        name: as_arrays(model, name, value, line.origin)
        for name, value in named.items()
        if name not in model.parameters
    }
    series = tuple(
        with_checked_delay(*pair, bound | examples, line.start)
        for pair in zip(series, observed, strict=True)
    )
    rows = None
    if rule is not None:
        seen = _Watched(first_replicate(bound), unknowns.referred)
        rows = replicate_count(
            bind(model, checked.parameters, rule(Named("parameter", seen))).initial
        )
    helping = unknowns.referred - set(model.parameters)
    check_parameter_names(model, {name: None for name in given if name not in helping})
    state = dict(zip(model.compartments, checked.initial, strict=True))
    problem = ModelProblem(
        model,
        engine,
        rule,
        {name: _with_slots(given[name], bound[name]) for name in given},
        {name: _with_slots(counts[name], state[model._parts([name])[0]]) for name in counts},
        series,
        np.asarray(line.start, float_type()),
        np.asarray(times, float_type()),
        rows and PerReplicate(np.arange(rows, dtype=np.int32)),
        latents,
    )
    starts = [u.start for u in unknowns.found.values() if isinstance(u, Free)]
    if len(sizes := set(replicate_counts((problem, starts)))) > 1:
        raise InputError(f"Arrays over data sets must be equally long, not {sorted(sizes)}.")
    if replicate_count([bound[name] for name in derived.values]) and not sizes:
        raise InputError("A Derived gives an array over data sets. Wrap its input in PerReplicate.")
    reported = tuple(
        (name, np.shape(value))
        for name, value in first_replicate({name: bound[name] for name in derived.values}).items()
        if eqx.is_array(value) and value.size <= _MOST_REPORTED
        if slots_in([given[other] for other in derived.reads[name]])
    )
    paths = tuple((x.name, np.shape(examples[x.name])) for x in latents if x.levels != x.name)
    own = frozenset([*unknowns.own, *(latent.levels for latent in latents)])
    setup = Setup(problem, unknowns.found, shapes, observed, line.origin, paths + reported, own)
    if not engine.stochastic:
        return setup
    if drifting := [latent.name for latent in latents if latent.penalised]:
        raise InputError(
            f"{drifting[0]} is a RandomWalk or Pooled, which need the method 'ode'. Under a random "
            "engine, let a rate vary with Flow(..., noise=...), or with Steps of unknown values."
        )
    if engine._whole and rule is None:
        loose = {part for n, x in counts.items() if slots_in(x) for part in model._parts([n])}
        check_initial(model, tuple(np.zeros(()) if n in loose else x for n, x in state.items()))
    settings = setup.prepared(examples, problem.start, problem.times)
    return replace(setup, problem=replace(problem, settings=settings))


def _by_group(inputs: Any, groups: tuple[str, ...]) -> Any:
    """A Series whose labels name the groups, in their order."""

    def ordered(value: Any) -> Any:
        given = value.values if is_marked(value) else value
        labels = labels_of(given)[0][1] if is_labelled(given) and given.ndim == 1 else None
        if not labels or not set(groups) & set(labels):
            return value
        if lacking := [group for group in groups if group not in labels]:
            warn(
                f"A Series has labels of the groups, but lacks {listed(map(repr, lacking))}, so it "
                "was matched by position. Give it every group's label."
            )
            return value
        return PerReplicate(given.to_numpy()[list(map(labels.index, groups))])

    return {n: ordered(x) for n, x in inputs.items()} if isinstance(inputs, Mapping) else inputs


def _check_pools(unknowns: Unknowns, series: tuple[Series, ...]) -> None:
    pools = [name for name, latent in unknowns.latents.items() if isinstance(latent, Pool)]
    if pools and (replicate_count([one.values for one in series]) or 1) < 2:
        raise InputError(
            f"{pools[0]} is Pooled, but the data have no groups. Give values of shape (group, "
            "time), or read the file with `by`. For one series, give it a plain prior."
        )


def _level_start(latent: Latent) -> Any:
    for field, value in vars(latent).items():
        if field in ("first", "centre", "sd") and not is_traced(value) and not np.all(value > 0):
            raise InputError(
                f"{latent.name}.{field} is {np.min(value):g}, but must be positive, since "
                f"{latent.name} varies on the log scale."
            )
    if np.ndim(latent.sd):
        raise InputError(f"{latent.name}.sd must be one number, not shape {np.shape(latent.sd)}.")
    return latent.from_innovations(np.zeros(latent.shape)).astype(float_type())


def _by_label(model: Model, name: str, unknown: Any) -> Any:
    """A `Free` whose labelled start and bounds are in the order of the strata."""
    if not isinstance(unknown, Free):
        return unknown
    axes = tuple(model.strata) if name.endswith("(0)") else model._axes.get(name.split(".")[0])
    fields = {
        key: by_label(f"The {key} of {name}", x, axes, model.strata)
        for key, x in vars(unknown).items()
    }
    return replace(unknown, **fields)


def check_delays(setup: Setup, vector: np.ndarray) -> None:
    """At the first data set's estimates."""
    problem, values = first_replicate(setup.problem), unpack(setup.shapes, vector)
    for series, one in zip(problem.series, setup.observed, strict=True):
        if series.reports is not None and slots_in(series.reports.delay):
            check_delay_fits(series, one, problem.named(values) | values)


def check_residuals(
    setup: Setup, loss: str, residuals: np.ndarray, means: np.ndarray, spent: Any
) -> np.ndarray:
    """Warn of misfit, and say which data sets show it. `spent` is the number of unknowns.

    Among many data sets some fail by chance, so those alone give no warning.
    """
    rows, marked = len(means), np.zeros(len(means), bool)
    shares = np.minimum(spent / np.maximum(setup.seen(rows), 1), 1)
    parts = zip(
        setup.observed, *map(setup.by_series, (setup.data(rows), means, residuals)), strict=True
    )
    found = [
        (one, check)
        for one, values, fitted, scores in parts
        for check in misfit.checks(
            one, loss, values, fitted, scores, shares, setup.problem.engine.stochastic
        )
    ]
    level = misfit.CHANCE / len(found)
    for one, (chances, fault) in found:
        marked |= (failed := chances < level)
        many = special.bdtrc(failed.sum() - 1, rows, level) < level
        if many or chances.min() < level / rows:
            setup.warn(failed, f"Intervals may not cover, since {one._name!r} misfits: {fault}.")
    return marked


def check_known(setup: Setup, call: str) -> None:
    if setup.unknowns:
        named = {latent.levels: latent.name for latent in setup.problem.latents}
        forms = " Weekdays take their 7 factors, and a walk's path is a Steps." * bool(named)
        raise InputError(
            f"{call} needs a value for {', '.join(named.get(x, x) for x in setup.unknowns)}"
            f".{forms} To estimate it, use jaxepi.fit or jaxepi.sample."
        )


def check_noise(setup: Setup) -> None:
    """Refuse a likelihood that is not stated, or that float32 would get wrong."""
    for one in setup.observed:
        if one._noise is None:
            raise InputError(
                f"A likelihood needs the noise of {one._name!r}. Give its Observed a `noise`, "
                "such as jaxepi.Poisson()."
            )
        if one._noise.discrete:
            check_float32(one._values)


def _with_slots(template: Any, checked: Any) -> Any:
    """The checked arrays, with slots put back where `template` has them."""
    if is_derived(template):
        return template
    if is_slot(template):
        if replicate_count(checked) is not None:
            raise InputError(
                f"The model declares {template.name} as one number, but its unknown is an array. "
                "To start each data set elsewhere, wrap the starts in jaxepi.PerReplicate."
            )
        return template
    if not any(map(_is_open, nodes := jax.tree.leaves(template, is_leaf=_is_value))):
        return checked
    arrays, structure = jax.tree.flatten(checked, is_leaf=is_marked)
    return jax.tree.unflatten(
        structure, [n if _is_open(n) else x for n, x in zip(nodes, arrays, strict=True)]
    )


def _is_open(node: object) -> bool:
    return is_slot(node) or is_derived(node)


def _is_value(node: object) -> bool:
    return _is_open(node) or is_marked(node)
