"""From a user's arguments to the checked arrays of a problem."""

import operator
from collections import UserDict
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxepi.data.calendar import Timeline
from jaxepi.errors import InputError, first_line, recorded_warnings
from jaxepi.inference.particle.kalman import with_kalman
from jaxepi.inference.problem.labels import Labels, axes_of, resolved_series
from jaxepi.inference.problem.likelihood import Initial, Likelihood, declared
from jaxepi.inference.problem.measures import with_inputs
from jaxepi.inference.problem.placement import (
    place,
    timeline_of,
    with_checked_delay,
    with_checked_settings,
    with_pipeline,
    with_uncertain_delays,
)
from jaxepi.inference.problem.priors import Flat, Prior, Priors, typical_value
from jaxepi.inference.problem.unknowns import (
    Latent,
    Pool,
    Shapes,
    Unknowns,
    Values,
    completed,
    fill,
    is_slot,
    slots_in,
    with_trees,
)
from jaxepi.models.derived import is_derived
from jaxepi.models.free import Free, Weights
from jaxepi.models.inputs import (
    as_arrays,
    as_floats,
    bind,
    check_model,
    check_parameter_names,
    derived_values,
)
from jaxepi.models.model import Model
from jaxepi.models.named import Named
from jaxepi.models.schedules import rows_read
from jaxepi.models.strata.labels import by_label, is_labelled
from jaxepi.models.triggers import Triggered
from jaxepi.observation.noise import FromFunction
from jaxepi.observation.observed import Observed
from jaxepi.runtime.batching import (
    PerReplicate,
    first_replicate,
    is_marked,
    map_marked,
    replicate_count,
    replicate_counts,
)
from jaxepi.runtime.traces import Function
from jaxepi.runtime.tracing import float_type, is_traced
from jaxepi.simulation.call import engine_for
from jaxepi.simulation.engine import Engine
from jaxepi.simulation.whole_counts import check_initial

_MOST_REPORTED = 1000  # Entries of one derived array.


@dataclass(frozen=True, eq=False)
class Statement:
    """A problem's own copy of what the user said, with its labels resolved.

    Two are equal if they name things alike, so that new numbers need no new program.

    Attributes:
        start: In the model's time. It is marked if the groups start apart.
        line: The ends of the data's periods, the earliest start, and the date of time 0.
        derived: What results report of walks, weekdays and `Derived` values.
        own: The unknowns that no two groups share.
        count: Of the groups, or `None` if there is one series.
    """

    parameters: Values
    initial: Initial
    observed: tuple[Observed, ...]
    start: Any
    line: Timeline
    method: str | Engine
    labels: Labels
    derived: Shapes = ()
    own: frozenset[str] = frozenset()
    count: int | None = None
    warnings: tuple[str, ...] = ()

    def _naming(self) -> tuple[Any, ...]:
        series = tuple((one._name, one._bands, one._times.tobytes()) for one in self.observed)
        return series, self.labels.groups, self.line.origin, self.derived, self.own, self.count

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Statement) and self._naming() == other._naming()

    def __hash__(self) -> int:
        return hash(self._naming())


class _Watched(UserDict[str, Any]):
    """Notes the names that are read."""

    def __init__(self, values: Values, read: set[str]) -> None:
        super().__init__(values)
        self.read = read

    def __getitem__(self, name: str) -> Any:
        self.read.add(name)
        return self.data[name]


def stated(
    model: Model, parameters: Values, initial: Initial, observed: Any, start: Any, method: Any
) -> Statement:
    """Resolve every label, date and period."""
    check_model(model)
    series, labels = resolved_series(model, observed)
    if not isinstance(parameters, Mapping) or not set(model.parameters) <= set(parameters):
        check_parameter_names(model, parameters)
    if isinstance(start, Mapping):
        import pandas as pd

        start = pd.Series(start)
    if is_labelled(start) and not labels.groups:
        raise InputError("`start` has labels, but the data have no named groups. Give one start.")
    line, start = timeline_of(series, labels.resolved("`start`", start))
    inputs = labels.of_entries(parameters, "parameter"), labels.of_entries(initial, "initial count")
    return Statement(*inputs, series, start, line, method, labels)


def built(
    statement: Statement,
    spare: Collection[str] = (),
    typical: Values | None = None,
    tune: bool = True,
) -> tuple[Likelihood, Priors, dict[str, Any], Statement]:
    """Check all that can be checked before solving. It also gives a guess at each unknown.

    Args:
        spare: Entries of the parameters that need not be used.
        typical: The guesses, if they are known already.
        tune: Whether to run a Kalman filter at the guess, to choose its steps.
    """
    typical = typical or {}
    model, line, engine = statement.labels.model, statement.line, engine_for(statement.method)
    with recorded_warnings() as warnings:
        unknowns = Unknowns(parameters := with_trees(model, statement.parameters), line)
        given = {name: unknowns.take(name, x, varying=True) for name, x in parameters.items()}
        unknowns.derived = {name for name, value in parameters.items() if is_derived(value)}
        counts: Any = {} if callable(statement.initial) else statement.initial
        if isinstance(counts, Mapping):
            counts = {name: unknowns.take(f"{name}(0)", value) for name, value in counts.items()}
        times, series = place(model, statement.observed, line, statement.start, unknowns)
        latents = tuple(unknowns.latents.values())
        _check_latents(latents, replicate_count([one.values for one in series]), engine)

        fractions = _fractions(model, given, [one.reporting for one in series], latents)
        priors = {
            name: _flat(model, name, x, name in fractions) if isinstance(x, Free) else x
            for name, x in unknowns.found.items()
        }
        guess = {name: _guess(name, x, typical) for name, x in priors.items()}
        for latent in latents:
            guess[latent.levels] = _level_start(first_replicate(fill(latent, guess)))
        examples = {name: first_replicate(x) for name, x in guess.items()}
        shapes = tuple((name, np.shape(example)) for name, example in examples.items())
        examples = completed(first_replicate(latents), examples)

        derived = derived_values(model, named := fill(given, examples), line.origin)
        unknowns.referred.update(derived.values, spare, *derived.reads.values())
        named |= derived.values
        checked = bind(model, declared(model, named), fill(counts, named | examples), line.origin)
        bound = checked.parameters | {
            name: as_arrays(model, name, value, line.origin)
            for name, value in named.items()
            if name not in model.parameters
        }
        pairs = list(zip(series, statement.observed, strict=True))
        observed = tuple(with_pipeline(*pair, bound | examples, statement.start) for pair in pairs)
        observed = with_uncertain_delays(observed) if shapes else observed
        if any(map(operator.is_not, observed, statement.observed)):
            return built(replace(statement, observed=observed), spare, typical, tune)
        series = ()
        for old, one in pairs:
            new = with_inputs(model, old, one, first_replicate(bound))
            new = with_checked_settings(new, one, bound | examples)
            series += (with_checked_delay(new, one, bound | examples, statement.start),)
            unknowns.referred.update(new.parameters)
        observed = tuple(
            one._with(_noise=new.noise) if isinstance(new.noise, FromFunction) else one
            for new, one in zip(series, observed, strict=True)
        )
        state = dict(zip(model.compartments, checked.initial, strict=True))
        likelihood = Likelihood(
            model,
            engine,
            shapes,
            Function(statement.initial) if callable(statement.initial) else None,
            {name: _with_slots(given[name], bound[name]) for name in given},
            {name: _with_slots(counts[name], state[model._parts([name])[0]]) for name in counts},
            series,
            as_floats("`start`", statement.start),
            np.asarray(times, float_type()),
            latents,
            staggered=is_marked(statement.start),
            carries=engine._needs_particles,
        )
        if likelihood.rule is not None:
            watched = _Watched(first_replicate(bound), unknowns.referred)
            likelihood = _with_rows(likelihood, statement.labels, watched, examples)
        helping = unknowns.referred - set(model.parameters)
        check_parameter_names(model, {name: None for name in given if name not in helping})
        if len(sizes := set(replicate_counts((likelihood, priors)))) > 1:
            raise InputError(f"Arrays over data sets must be equally long, not {sorted(sizes)}.")
        if replicate_count([bound[name] for name in derived.values]) and not sizes:
            raise InputError(
                "A Derived gives an array over data sets. Wrap its input in PerReplicate."
            )
        if engine._whole and likelihood.rule is None:
            loose = {part for n, x in counts.items() if slots_in(x) for part in model._parts([n])}
            check_initial(model, tuple(np.zeros(()) if n in loose else x for n, x in state.items()))
        if engine.stochastic:
            likelihood = replace(likelihood, settings=likelihood.prepared(examples))
        if engine._smooth:
            likelihood = with_kalman(likelihood, observed, guess if tune else None)

    reported = tuple(
        (name, np.shape(value))
        for name, value in first_replicate({name: bound[name] for name in derived.values}).items()
        if eqx.is_array(value) and value.size <= _MOST_REPORTED
        if slots_in([given[other] for other in derived.reads[name]])
    )
    paths = tuple((x.name, np.shape(examples[x.name])) for x in latents if x.levels != x.name)
    own = frozenset([*unknowns.own, *(latent.levels for latent in latents)])
    weights = {name: 1 if name in own else 1 / max(sizes, default=1) for name in priors}
    statement = replace(statement, derived=paths + reported, own=own, warnings=tuple(warnings))
    statement = replace(statement, observed=observed, count=max(sizes, default=None))
    return likelihood, Priors(priors, weights), guess, statement


def _guess(name: str, prior: Prior, typical: Values) -> Any:
    if isinstance(prior, Flat):
        return prior.start
    return typical[name] if name in typical else typical_value(name, prior)


def _with_rows(
    likelihood: Likelihood, labels: Labels, parameters: _Watched, examples: Values
) -> Likelihood:
    """For a function of the initial counts that gives those of every group."""
    assert likelihood.rule is not None
    model, counts = likelihood.model, likelihood.rule(Named("parameter", parameters))
    labelled = isinstance(counts, Mapping) and any(map(is_labelled, jax.tree.leaves(dict(counts))))
    counts = labels.of_entries(counts, "initial count")
    rows = replicate_count(bind(model, declared(model, parameters.data), counts).initial)
    numbers = PerReplicate(np.arange(rows, dtype=np.int32)) if rows else None
    likelihood = replace(likelihood, row=numbers, groups=labels.groups * labelled)
    if labelled:
        try:
            jax.eval_shape(Likelihood.inputs, first_replicate(likelihood), dict(examples))
        except (TypeError, ValueError) as error:
            raise InputError(
                f"`initial` does arithmetic on a pandas object ({first_line(error)}). Give that "
                "object a name in `parameters`, and read it from `p`, as in p.people - p.seed."
            ) from None
    return likelihood


def _fractions(
    model: Model, parameters: Values, shares: list[Any], latents: tuple[Latent, ...]
) -> set[str]:
    """The unknowns that cannot exceed 1."""
    shares = [*(parameters[name] for name in model.proportions), *shares]
    names = set(slots_in([x.values if rows_read(x) else x if is_slot(x) else () for x in shares]))
    for latent in reversed(latents):
        if latent.name in names:
            names.update([latent.levels], slots_in(replace(latent, sd=None)))
    return names


def fractions_of(likelihood: Likelihood) -> set[str]:
    shares = [one.reporting for one in likelihood.series]
    return _fractions(likelihood.model, likelihood.parameters, shares, likelihood.latents)


def _flat(model: Model, name: str, free: Free, fraction: bool) -> Flat:
    least, axes = 0.0 if free.lower is None else free.lower, axes_of(model, name)
    given = dict(start=free.start, lower=least, upper=free.upper)
    given = {n: by_label(f"The {n} of {name}", x, axes, model.strata) for n, x in given.items()}
    start = as_floats(f"The start of {name}", given["start"])
    shape, xp = np.shape(first_replicate(start)), jnp if is_traced(given) else np

    def bound(value: Any, most: float) -> Any:
        array = xp.minimum(xp.asarray(value.values if is_marked(value) else value, float), most)
        if is_marked(value) or array.ndim > len(shape):
            return PerReplicate(xp.broadcast_to(array.T, (*shape[::-1], len(array))).T)
        return xp.broadcast_to(array, shape)

    try:
        lower = bound(given["lower"], np.inf)
        upper = bound(given["upper"], 1 if fraction else np.inf)
        first, low, high = xp.broadcast_arrays(*map_marked(xp.asarray, (start, lower, upper)))
    except (TypeError, ValueError):
        raise InputError(f"The bounds of {name} must be numbers, or match its start.") from None
    if xp is np and (wrong := ~((low <= first) & (first <= high) & (low < high))).any():
        raise InputError(
            f"{name} starts at {first[wrong][0]:g}, with bounds {low[wrong][0]:g} and "
            f"{high[wrong][0]:g}. Give Free(start, lower, upper) a start between two different "
            "bounds."
        )
    flat = Flat(start, lower, upper, shape, isinstance(free, Weights))
    if free.shared and replicate_count(flat):
        raise InputError(f"The groups share {name}. Give it one start and one pair of bounds.")
    return flat


def _check_latents(latents: tuple[Latent, ...], groups: int | None, engine: Engine) -> None:
    for latent in latents:
        if isinstance(latent, Pool) and max(groups or 1, latent.bands) < 2:
            raise InputError(
                f"{latent.name} is Pooled, but the data have no groups. Give values of shape "
                "(group, time), or read the file with `by`. For one series, give it a plain prior."
            )
        if isinstance(latent, Pool) and engine._needs_particles:
            raise InputError(
                f"{latent.name} is Pooled, which needs the method 'ode' or 'lna': particles would "
                "need another algorithm, which integrates over each group's value. Or let the "
                "groups share one value, or have their own."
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


def _with_slots(template: Any, checked: Any) -> Any:
    """The checked arrays, with slots put back where `template` has them."""
    if is_derived(template):
        return template
    if isinstance(template, Triggered):  # Its levels read the other entries anew each time.
        return template._map(_with_slots, checked)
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
    leaves = [n if _is_open(n) else x for n, x in zip(nodes, arrays, strict=True)]
    return jax.tree.unflatten(structure, leaves)


def _is_open(node: object) -> bool:
    return is_slot(node) or is_derived(node)


def _is_value(node: object) -> bool:
    return _is_open(node) or is_marked(node)
