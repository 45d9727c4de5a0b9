"""The entry point: the posterior of a chain-binomial model's parameters and unseen events."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import jax

from jaxepi.data import calendar
from jaxepi.errors import check_count, check_level, check_names, recorded_warnings, warn
from jaxepi.inference.augmentation.assembly import assemble, doubts_of, suggest_filters
from jaxepi.inference.augmentation.chains import run_sweeps
from jaxepi.inference.augmentation.evidence import log_evidence
from jaxepi.inference.augmentation.inputs.outbreak import Outbreak, set_up
from jaxepi.inference.augmentation.inputs.problems import as_events, of_observed
from jaxepi.inference.augmentation.inputs.strata import statement_without_strata
from jaxepi.inference.augmentation.moves.sweep import METHODS
from jaxepi.inference.augmentation.reconstruction import Reconstruction, problem_of
from jaxepi.inference.mcmc.driver import Budget
from jaxepi.inference.problem.building import Statement
from jaxepi.inference.problem.model_problem import ModelProblem, as_problem
from jaxepi.inference.problem.priors import described
from jaxepi.models.model import Model
from jaxepi.observation.observed import Observed
from jaxepi.random.streams import Seed, as_key, seed_of
from jaxepi.runtime import memory

_BYTES_A_COUNT = 40  # With the running totals and the chances that are worked out from it.


def reconstruct(
    model: Model | ModelProblem,
    parameters: Mapping[str, Any] | None = None,
    initial: Mapping[str, Any] | None = None,
    events: Mapping[str, Any] | Observed | Sequence[Observed] | None = None,
    *,
    start: Any = None,
    final_size: int | None = None,
    finished: bool | None = None,
    change_points: str | Sequence[float] | None = None,
    method: str = "gibbs",
    chains: int = 4,
    draws: int | None = None,
    warmup: int | None = None,
    thin: int | None = None,
    level: float = 0.95,
    key: Seed = 0,
    progress: bool | None = None,
) -> Reconstruction:
    """Sample the parameters of a daily chain binomial, with the events that were not seen.

    The model is that of Lekone & Finkenstädt (2006), for any declaration with up to 16 flows in all
    its strata. A day's events are drawn from the state at its start. It computes in float64,
    whatever JAX is set to. Unless you give `draws`, `warmup` or `thin`, it goes on until the chains
    converge, as `sample` does.

    Args:
        model: The declaration. Or a `ModelProblem` with `method="binomial"`, in place of the
            next four arguments. Either way, the events are those of `ChainBinomial(step=1)`.
        parameters: For each parameter a number, a NumPyro prior, or a schedule whose fields are
            either. Text in a schedule refers to another entry, which names that unknown. One
            `Steps` may have priors for its times, which are then change points.
        initial: The whole-number counts as the day `start` begins.
        events: What is known of each flow: daily counts if all were seen (`Cases`, a Series, or
            an array that begins at `start`), or `Events` if not. Flows left out are unseen. NaN is
            an unknown count. A series has no events before its first row. Or an `Observed` for
            each flow, of its daily `incidence`: without noise if all were seen, or with `Binomial`
            noise and `reporting`. Its counts cover the days that end at their times. With strata,
            a flow takes a table, or a dict by stratum, and results name it as in `onset[child]`.
        start: The day or date of the initial state. The default is where the first row's day
            begins. A date becomes time 0, from which schedules count their days.
        final_size: Everybody ever infected, with those in `initial`.
        finished: Whether nobody is infected after the last row. The default is true if there is a
            `final_size`.
        change_points: To let the data choose how many of the change points exist: the prior
            probabilities of 0, 1, ... of them, or `"auto"` for each to be half the one before.
        method: `"gibbs"`, or `"metropolis"` for the published move, which is far slower.
        chains: Independent chains, from different starts, shared among the devices.
        draws: The draws that each chain keeps, by default 1,000.
        warmup: The sweeps that each chain makes first, while it adapts, by default 1,500.
        thin: The sweeps from one draw to the next. The default follows the warm-up's
            autocorrelation, up to 50, and doubles as the run goes on.
        level: The level of the intervals.
        key: A seed or a JAX key.
        progress: Whether to draw a bar. The default is to do so on a terminal.

    Raises:
        InputError: If an input is wrong, or no outbreak could produce the events.
        ConvergenceError: If the chains still disagree when the budget is spent.
    """
    with jax.enable_x64(True), recorded_warnings() as earlier:
        statement: Statement | None = None
        inputs: Any = model, parameters, initial, events
        listed = events if isinstance(events, list | tuple) else [events]
        if isinstance(model, ModelProblem):
            statement = as_problem(*inputs, start=start, method=None)._statement
        elif any(isinstance(x, Observed) for x in listed):
            statement = of_observed(*inputs, start)  # type: ignore[call-arg]
        if statement is not None:
            parameters, events = as_events(statement := statement_without_strata(statement))
            inputs = statement.labels.model, parameters, statement.initial, events
            start = calendar.as_given(statement.line.start, statement.line.origin)[()]
        known: Any = dict(final_size=final_size, finished=finished, change_points=change_points)
        outbreak = set_up(*inputs, start=start, **known, statement=statement)
    sampling = dict(method=method, chains=chains, draws=draws, warmup=warmup, thin=thin)
    return sample_outbreak(outbreak, sampling, level, key, progress, earlier=earlier)


def sample_outbreak(
    outbreak: Outbreak,
    sampling: Mapping[str, Any],
    level: float,
    key: Seed,
    progress: bool | None,
    *,
    renamed: Mapping[str, str] | None = None,
    earlier: Sequence[str] = (),
) -> Reconstruction:
    """`renamed` has other names for some unknowns, and `earlier` the warnings given so far."""
    check_names("method", [sampling["method"]], METHODS)
    given = {name: value for name, value in sampling.items() if value is not None}
    budget = Budget(not {"draws", "warmup", "thin"} & set(given), progress)
    sampling = {**sampling, "draws": 1000, "warmup": 1500, **given}
    for name, least in dict(chains=1, draws=4, warmup=1, thin=1).items():
        if name != "thin" or sampling[name] is not None:
            check_count(name, sampling[name], least)
    check_level(level)
    kept = sampling["chains"] * sampling["draws"]
    needed = kept * outbreak.target.record.dated.size * _BYTES_A_COUNT
    memory.check_fits(needed, f"{kept:,} draws of the events", "Lower `draws` and raise `thin`.")
    names = {name: (renamed or {}).get(name, name) for name in outbreak.priors}
    with jax.enable_x64(True), recorded_warnings() as warnings:
        suggest_filters(outbreak.target.record)
        sampler, predictor = jax.random.split(as_key(key))
        for run in run_sweeps(outbreak, sampler, **sampling, budget=budget):
            if not (doubts := doubts_of(data := assemble(outbreak, run, names, predictor))):
                break
        for doubt in doubts:
            warn(str(doubt))
        problem = problem_of(outbreak.statement, outbreak.typical)
        settings = dict(
            outbreak.settings,
            priors={names[name]: described(prior) for name, prior in outbreak.priors.items()},
            **{**sampling, "thin": run.thin},
            level=level,
            seed=seed_of(key),
        )
        result = Reconstruction(problem, names, data, settings, [*earlier, *warnings])
    result._evidence = partial(log_evidence, outbreak, run, jax.random.fold_in(as_key(key), 2))
    budget.check(doubts, result)
    return result
