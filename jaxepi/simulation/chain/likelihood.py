"""The probability of a chain's events, step by step.

`log_ways` less each exit's log factorial counts the ways to choose who moved, and `log_ordered` is
the probability of any one such choice. Samplers that change few counts reuse the other factors.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammainc, gammaln

from jaxepi.errors import InputError, SimulationError, check_names
from jaxepi.models import dynamics
from jaxepi.models.dynamics import Arrays, exits, sum_of
from jaxepi.models.inputs import as_floats, bind, check_model, check_schedules
from jaxepi.models.model import Model
from jaxepi.models.triggers import refuse_triggers
from jaxepi.random.densities import log_or_zero, poisson
from jaxepi.runtime.batching import (
    PerReplicate,
    first_replicate,
    is_marked,
    map_marked,
    replicate_counts,
    vmap_replicates,
)
from jaxepi.runtime.programs import run_compiled
from jaxepi.runtime.tracing import is_traced
from jaxepi.simulation import status
from jaxepi.simulation.chain.steps import ChainSteps
from jaxepi.simulation.network import Network
from jaxepi.simulation.process import Job
from jaxepi.simulation.timing import as_time, output_times
from jaxepi.simulation.trajectories.trajectory import Trajectory
from jaxepi.simulation.whole_counts import check_float32, check_whole_start


def exit_chances(hazards: Sequence[Array], leaving: Any) -> list[Array]:
    """One person's probability of each exit. Exits share those `leaving` by their hazards."""
    if len(hazards) == 1:
        return [leaving]
    whole = sum_of(hazards)
    return [leaving * hazard / jnp.where(whole > 0, whole, 1) for hazard in hazards]


def log_ordered(moved: Array, log_chance: Array, stayers: Any, hazard: Array) -> Array:
    """One exit's part of the probability that these very people moved and the others stayed.

    Arrivals from outside have this form too, with one stayer and their mean as chance and hazard.
    """
    return moved * log_chance - stayers * hazard


def log_ways(present: Array, stayers: Any, log_factorial: Callable[[Array], Array]) -> Array:
    """The ways to line up those who moved. `stayers` is `None` if the caller deals with them."""
    lined_up = log_factorial(jnp.maximum(present, 0))
    return lined_up if stayers is None else lined_up - log_factorial(stayers)


class Chain(ChainSteps):
    """What the chain-binomial and Reed-Frost engines offer: steps, and their likelihood."""

    def log_likelihood(
        self,
        model: Model,
        parameters: Mapping[str, Any],
        initial: Mapping[str, Any],
        incidence: Any,
        *,
        start: Any = None,
    ) -> Array:
        """The log probability that this engine gives just these events, with all its constants.

        It is minus infinity for events that cannot happen. `jit`, `vmap` and `grad` work on it.
        Only a chain of fixed steps has one, so without a `step` it is the daily chain's.

        Args:
            model: The declaration.
            parameters: As for `simulate`.
            initial: The counts before the first step.
            incidence: For each flow the people who passed along it in each step, shape
                `([replicate,] step, *strata)`; or a `Trajectory` with an output at every step.
                Under Reed-Frost, the only exit of an infected compartment may be left out.
            start: The day or date of the initial state, if `incidence` is not a `Trajectory`.

        Returns:
            One number, or shape `(replicate,)`.
        """
        check_model(model)
        check_plain_flows(model)
        if self.step is None:
            if isinstance(incidence, Trajectory) and incidence.settings["method"] == repr(self):
                raise InputError(
                    "These runs are in continuous time, where counts by day have no likelihood in "
                    "closed form. Simulate and score them with ChainBinomial(step=1), or use "
                    "jaxepi.particle_filter."
                )
            daily = replace(self, step=1)
            return daily.log_likelihood(model, parameters, initial, incidence, start=start)
        if isinstance(incidence, Trajectory):
            line, incidence = incidence._timeline(), _steps_of(self, incidence)
        else:
            line = output_times(1, None, start)
        events = _checked_events(self, model, incidence)
        length = next(iter(first_replicate(events).values())).shape[0]
        times = as_time(line.start + self.step * np.arange(length + 1))
        job = Job(bind(model, parameters, initial, line.origin), as_time(line.start), times)
        refuse_triggers(job.inputs.parameters, "This likelihood", "Give the switches as Steps.")
        self._prepare(model, job)
        if len(counts := set(replicate_counts((job, events)))) > 1:
            raise InputError(
                f"The inputs and `incidence` differ in their replicates: {sorted(counts)}."
            )
        check_float32(job.inputs.initial)
        value, codes, when = run_compiled(_for_each, (self, model), (job, events))
        if not is_traced(codes) and np.all(codes):
            raise SimulationError(
                status.explain(int(np.ravel(codes)[0]), model, np.ravel(when)[0], line.origin)
            )
        return value


def check_plain_flows(model: Model) -> None:
    for name, flow in model.flows.items():
        if flow._kind != "plain" or flow.noise:
            raise InputError(
                f"The likelihood of single events is not written out for the flow {name!r}, nor "
                "for any pulse, noise, move or flow of people a day. Use jaxepi.fit or "
                "jaxepi.sample."
            )


def _steps_of(engine: ChainSteps, runs: Trajectory) -> dict[str, Any]:
    """A trajectory's incidence, without the output at the start, at which nothing has happened."""
    if is_traced(runs.times):
        raise InputError(
            "This trajectory's times are being traced. Pass its incidence as a mapping, with a "
            "row for each step."
        )
    steps = (runs._days() - runs._timeline().start) / engine.step
    first = int(abs(steps[0]) < 0.5)
    if not np.allclose(steps[first:], np.arange(1, len(steps) + 1 - first), atol=1e-3):
        raise InputError(
            f"The likelihood needs the events of every step of {engine.step:g} days. Simulate "
            "with an output at each."
        )
    lead = (slice(None),) * runs.ok.ndim
    return {name: x[(*lead, slice(first, None))] for name, x in runs.incidence.items()}


def _checked_events(engine: ChainSteps, model: Model, incidence: Any) -> dict[str, Any]:
    if not isinstance(incidence, Mapping):
        raise InputError("`incidence` must be a Trajectory, or map flows to their counts by step.")
    check_names("flow", incidence, model.flows)
    emptied, ways = engine._emptied(model), exits(model)
    implied = {name for name, f in model.flows.items() if f.source in emptied}
    implied = {name for name in implied if len(ways[model.flows[name].source]) == 1}
    if missing := [name for name in model.flows if name not in {*incidence, *implied}]:
        raise InputError(
            f"`incidence` lacks {', '.join(missing)}. Give every flow or, where events were not "
            "seen, use jaxepi.reconstruct."
        )
    events, rank = {}, 1 + len(model._shape)
    for name, given in incidence.items():
        what = f"The incidence of {name!r}"
        counts = as_floats(what, given.values if is_marked(given) else given)
        leading = counts.ndim - rank
        if leading not in (0, 1) or counts.shape[leading + 1 :] != model._shape:
            raise InputError(
                f"{what} has shape {counts.shape}, but needs ([replicate,] step"
                f"{''.join(f', {n}' for n in model._shape)})."
            )
        if not is_traced(counts) and (wrong := counts[(counts < 0) | (counts % 1 > 0)]).size:
            raise InputError(f"{what} holds {wrong[0]:g}, but must be whole and not negative.")
        events[name] = PerReplicate(counts) if leading else counts
    lengths = {name: len(x) for name, x in first_replicate(events).items()}
    if len(set(lengths.values())) > 1 or 0 in lengths.values():
        raise InputError(f"Every flow needs the same number of steps, at least 1, not {lengths}.")
    return events


def _for_each(settings: tuple[ChainSteps, Model], tree: tuple[Job, Any]) -> Any:
    (engine, model), (job, events) = settings, tree
    check_schedules(model, first_replicate(job.inputs.parameters))
    found = vmap_replicates(lambda tree: _of_one(engine, model, *tree), (job, events))
    return map_marked(lambda rows: rows, found)


def _of_one(engine: ChainSteps, model: Model, job: Job, events: Any) -> tuple[Array, Array, Array]:
    def replay(counts: Arrays, seen: dict[str, Array]) -> tuple[Arrays, tuple[Arrays, Arrays]]:
        amounts = tuple(
            seen[name] if name in seen else counts[model.compartments.index(flow.source)]
            for name, flow in model.flows.items()
        )
        after = tuple(jnp.maximum(x, 0) for x in dynamics.moved(model, counts, amounts))
        return after, (counts, amounts)

    def score(number: Array, counts: Arrays, amounts: Arrays) -> tuple[Array, Array]:
        hazards = engine._hazards_of_step(Network(model), job, number, counts)
        terms = []
        for source, flows in exits(model).items():
            moves = [(amounts[i], hazards.amounts[i]) for i in flows]
            if source is None:
                terms += [poisson(k, mean) for k, mean in moves]
            else:
                present = counts[model.compartments.index(source)]
                terms.append(_log_exits(engine, present, moves, source in engine._emptied(model)))
        whole = jnp.stack([(k >= 0) & (k == jnp.floor(k)) for k in amounts]).all()
        return jnp.where(whole, sum_of(terms).sum(), -jnp.inf), hazards.status

    steps = jnp.arange(len(job.times) - 1)
    terms, codes = jax.vmap(score)(steps, *lax.scan(replay, job.inputs.initial, events)[1])
    at = jnp.argmax(codes != status.OK)
    outcome = status.first(check_whole_start(model, job), codes[at])
    return jnp.where(outcome == status.OK, terms.sum(), -jnp.inf), outcome, job.times[at]


def _log_exits(
    engine: ChainSteps, present: Array, moves: list[tuple[Array, Array]], emptied: bool
) -> Array:
    """The multinomial of those present. Other ways to leave keep only its shares of the exits."""
    amounts, hazards = zip(*moves, strict=True)
    left, hazard = sum_of(amounts), sum_of(hazards)
    stayed, leaving = jnp.maximum(present - left, 0), -jnp.expm1(-hazard)

    def multinomial(present: Array, stayed: Any, leaving: Any) -> Array:
        exits = zip(amounts, exit_chances(hazards, leaving), hazards, strict=True)
        terms = (
            log_ordered(k, log_or_zero(k, p), stayed, h) - _log_factorial(k) for k, p, h in exits
        )
        return log_ways(present, stayed, _log_factorial) + sum_of(terms)

    if emptied:
        number = jnp.where(stayed == 0, 0, -jnp.inf) + multinomial(left, 0.0, 1.0)
    elif engine._poisson_leavers:
        mean = present * leaving
        number = jnp.where(stayed > 0, poisson(left, mean), _log_tail(present, mean))
        number += multinomial(left, 0.0, 1.0)
    else:
        number = multinomial(present, stayed, leaving)
    return jnp.where(left <= present, number, -jnp.inf)


def _log_factorial(count: Array) -> Array:
    return gammaln(count + 1)


def _log_tail(n: Array, mean: Array) -> Array:
    """The probability that a Poisson count reaches `n`, which is at least its mean."""
    count, safe = jnp.maximum(lax.stop_gradient(n), 1), jnp.where(mean > 0, mean, 1)
    tail = gammainc(count, safe)
    held = tail > jnp.finfo(tail.dtype).tiny ** 0.9
    # Where that underflows, the terms fall off almost geometrically.
    far = poisson(count, safe) - jnp.log1p(-safe / (count + 1))
    log_tail = jnp.where(held, jnp.log(jnp.where(held, tail, 1)), far)
    return jnp.where(n > 0, jnp.where(mean > 0, log_tail, -jnp.inf), 0)
