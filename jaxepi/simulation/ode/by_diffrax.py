"""One ODE replicate by `diffrax.diffeqsolve`, for the solvers and adjoints that are Diffrax's.

It is called once for each stretch between outputs and breaks, on a time that runs from 0 to 1. So
every adjoint gives the derivative in a break's time, and incidence is no difference of totals.
"""

import copy
import functools
import itertools
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import optimistix
from jax import Array, lax

from jaxepi.errors import InputError, first_line
from jaxepi.models import dynamics
from jaxepi.models.dynamics import Arrays, Pieces
from jaxepi.runtime.batching import choose
from jaxepi.runtime.derivatives import Moving
from jaxepi.runtime.trees import picked, replaced
from jaxepi.simulation import status, switching
from jaxepi.simulation.continuous.adjoint import Weights
from jaxepi.simulation.continuous.constants import (
    Constants,
    Rates,
    Work,
    constants_of,
    local,
    step_end,
)
from jaxepi.simulation.continuous.modes import Solver
from jaxepi.simulation.continuous.runge_kutta import FIXED_STEP
from jaxepi.simulation.network import not_below_zero
from jaxepi.simulation.ode.equations import Equations, Settings
from jaxepi.simulation.ode.integration import FIRST_STEP
from jaxepi.simulation.process import Output, Path, check_start
from jaxepi.simulation.status import Failure
from jaxepi.simulation.switching import Switches, Switching

_CHECKPOINTS = 32
_LOCATED = 1e-6  # The share of a stretch to within which an invalid rate is found.


def check_solver(solver: object) -> None:
    # These keep a history or need a second-order system, and neither survives a break.
    unsuited = (diffrax.LeapfrogMidpoint, diffrax.SemiImplicitEuler, diffrax.AbstractSRK)
    if not isinstance(solver, diffrax.AbstractSolver) or isinstance(solver, unsuited):
        raise InputError(
            f"`solver` must be one of {', '.join(FIXED_STEP)}, or a one-step Diffrax ODE solver "
            f"such as diffrax.Kvaerno5(), not {solver!r}."
        )


class DiffraxSolver(Solver):
    def __init__(self, settings: Settings, rates: Rates, adjoint: Any) -> None:
        if isinstance(adjoint, diffrax.ForwardMode):
            adjoint = "forward"
        theirs = isinstance(adjoint, diffrax.AbstractAdjoint)
        super().__init__(rates.network, 1, "reverse" if theirs else adjoint)
        self.settings, self.rates = settings, rates
        self.adjoint = adjoint if theirs else diffrax.RecursiveCheckpointAdjoint(_CHECKPOINTS)

    def path(self, work: Work, moving: Moving = ()) -> Path:
        return _Stretches(self, work, moving, diffrax.ForwardMode()).path()

    def gradient(self, work: Work, moving: Moving, weights: Weights, trail: None) -> list[Array]:
        def weighed(values: list[Array]) -> Array:
            path = _Stretches(self, replaced(work, moving, values), moving, self.adjoint).path()
            pairs = [
                *zip(path.counts + path.incidence, weights.counts + weights.flows, strict=True)
            ]
            pairs += [(x, weights.switches[name]) for name, x in path.switches.times.items()]
            return sum(((x * w).sum() for x, w in pairs if w is not None), jnp.zeros(()))

        return jax.grad(weighed)(picked(work, moving))


class _Progress(NamedTuple):
    time: Array
    state: Arrays
    pieces: Pieces
    output: Array  # The next one.
    flowed: Arrays  # Since the last.
    tolerances: Arrays
    step: Array  # To begin the next stretch with.
    tries: Array
    status: Array
    sound_until: Array
    switches: dict[str, Array]


class _Stretches:
    def __init__(self, solver: DiffraxSolver, work: Work, moving: Moving, adjoint: Any) -> None:
        self.settings, self.network, self.adjoint = solver.settings, solver.network, adjoint
        self.job, self.constants = work.trial.job, constants_of(solver.network, work)
        self.equations = Equations(solver.settings, solver.rates, work, moving)
        self.switching = Switching(solver.network.model, self.job.inputs.parameters)

    def path(self) -> Path:
        job, equations = self.job, self.equations
        first = _Progress(
            time=job.start,
            state=equations.initial,
            pieces=dynamics.pieces_at(job.inputs.parameters, job.start, inclusive=False),
            output=jnp.int32(0),
            flowed=self.network.no_flows(),
            tolerances=equations.first_tolerances(),
            step=jnp.asarray(FIRST_STEP, job.start.dtype),
            tries=jnp.int32(0),
            status=check_start(self.network.model, job),
            sound_until=job.start,
            switches=self.switching.first(job.start).times,
        )
        first = self._switched(first)
        events = len(job.times) + sum(len(x) - 1 for x in self.constants.clock.breaks.values())
        events += sum(2 * x.max_switches + 2 for x in self.switching.triggers.values())
        last, (due, outputs) = lax.scan(jax.checkpoint(self._advance), first, length=events)
        if events > len(job.times):
            rows = jnp.searchsorted(jnp.cumsum(due), jnp.arange(1, len(job.times) + 1))
            outputs = jax.tree.map(lambda x: x[rows], outputs)
        switches = Switches(self.switching.phases(last.pieces), last.switches)
        reached = lax.stop_gradient(last.sound_until)
        return Path(outputs.counts, outputs.flows, last.status, reached, switches)

    def _levels(self, t: Array, pieces: Pieces, state: Arrays, near: Constants) -> switching.Levels:
        return self.equations.rates.levels(near, t, pieces, state[: self.equations.n])

    def _switched(self, p: _Progress) -> _Progress:
        if not self.switching:
            return p
        levels = self._levels(p.time, p.pieces, p.state, local(self.constants, p.pieces))
        pieces = p.pieces | self.switching.advanced(p.pieces, levels)
        return p._replace(
            pieces=pieces,
            status=status.first(p.status, self.switching.check(pieces)),
            switches=switching.recorded(p.switches, p.pieces, pieces, p.time),
        )

    def _advance(self, p: _Progress, _: None) -> tuple[_Progress, tuple[Array, Output]]:
        """To the next switch, break or output. At a tie the output comes first."""
        equations, near = self.equations, local(self.constants, p.pieces)
        until = jnp.take(self.job.times, p.output, mode="clip")
        end, pieces = step_end(near, p.pieces, until)
        due = end >= until
        end, pieces = choose(due, (until, p.pieces), (end, pieces))
        length = jnp.where(p.status == status.OK, end - p.time, 0)
        state, amounts, steps, tries, fault, share, stop = self._solved(near, p, length)
        if self.switching:
            cut = (p.time + stop * length, False, p.pieces)
            end, due, pieces = choose(stop < 1, cut, (end, due, pieces))
        if self.network.model._of_kind("pulse"):
            moved, kicks, bad = equations.rates.pulsed(near, p.pieces, pieces, state[: equations.n])
            state, fault = moved + state[equations.n :], status.first(fault, bad)
            amounts = tuple(map(jnp.add, amounts, kicks))
        spent = status.when(p.tries + tries > self.settings.max_steps, Failure.OUT_OF_STEPS)
        outcome = status.first(p.status, fault, equations.check_counts(state), spent)
        flowed = tuple(map(jnp.add, p.flowed, amounts))
        output = jax.tree.map(not_below_zero, Output(state[: equations.n], flowed))
        step = jnp.where(steps > 1, 1.5 * length / steps, jnp.maximum(p.step, 2 * length))
        after = _Progress(
            time=end,
            state=choose(outcome == status.OK, state, p.state),
            pieces=pieces,
            output=p.output + due,
            flowed=tuple(jnp.where(due, 0, x) for x in flowed),
            tolerances=equations.tolerances(p.tolerances, equations.sizes(state)),
            step=lax.stop_gradient(step),
            tries=p.tries + tries,
            status=outcome,
            sound_until=jnp.where(p.status == status.OK, p.time + share * length, p.sound_until),
            switches=p.switches,
        )
        return self._switched(after), (due, status.nan_unless(outcome == status.OK, output))

    def _solved(self, near: Constants, p: _Progress, length: Array) -> tuple[Any, ...]:
        """The state and amounts; the steps accepted and tried; the fault, and how far it got; and
        the share of the stretch before a switch.

        Diffrax raises on a NaN under an implicit solver. So a flow whose rate is invalid stops,
        and the share of the stretch for which it does is solved for with the rest.
        """
        equations, count, copies = self.equations, len(p.state), len(p.state) // self.equations.n
        parts = (*p.state, *map(jnp.zeros_like, p.flowed * (copies + 1)))

        def split(y: Array) -> Arrays:
            rows = jnp.split(y, list(itertools.accumulate(x.size for x in parts))[:-1])
            return tuple(row.reshape(x.shape) for row, x in zip(rows, parts, strict=True))

        def field(s: Array, y: Array, args: Any) -> Array:
            own, state = copy.copy(equations), split(y)[:count]
            near, begin, length, pieces, own.probe = args
            people, rates, _ = own.flows(near, begin + s * length, pieces, state)
            counts = self.network.indexable(state)
            people = self.network.rationed(people, lambda i: counts[i] / dynamics.DRAINING_DAYS)
            invalid = tuple(~status.is_rate(rate) for rate in rates)
            people = tuple(
                jnp.where(bad, 0, length * x)
                for bad, x in zip(invalid * copies, equations.mended(people), strict=True)
            )
            return _joined(
                equations.moved(tuple(map(jnp.zeros_like, state)), people) + people + invalid
            )

        def level(t: Array, y: Array, args: Any, **_: Any) -> Array:
            near, begin, length, pieces, _probe = args
            levels = self._levels(begin + t * length, pieces, split(y), near)
            return jnp.stack(list(switching.awaited(pieces, levels).values())).max()

        halving = _Halving(0, 0)  # type: ignore[call-arg]
        args = near, p.time, length, p.pieces, equations.probe
        first, controller = self._control(p, lax.stop_gradient(length))
        solver = _prepared(self.settings.solver, equations)
        found = _driven(
            _terms(solver, field),
            solver,
            *(0.0, 1.0, first, _joined(parts), args),
            event=diffrax.Event(level, halving, True) if self.switching else None,
            stepsize_controller=controller,
            adjoint=_for_any_state(self.adjoint, controller, equations),
            max_steps=self.settings.max_steps,
            throw=False,
        )
        stop, last = found.ts[0], found.ys[0]  # type: ignore[index]
        if self.switching:  # One short Euler step puts the state clearly past the threshold.
            nudge = 1e-10 if stop.dtype == jnp.float64 else 1e-5
            past = jnp.where(found.event_mask, jnp.minimum(nudge, 1 - stop), 0)
            stop, last = stop + past, last + past * field(stop, last, args)
        ends = split(last)
        amounts = ends[count : count + equations.m]
        invalid = lax.stop_gradient(ends[-equations.m :])
        fault = status.first(
            self.network.blame([abs(x) > _LOCATED for x in invalid], Failure.BAD_RATE),
            status.when(found.result == diffrax.RESULTS.max_steps_reached, Failure.OUT_OF_STEPS),
            status.when(~diffrax.is_okay(found.result), Failure.SOLVER_FAILED),
            self.network.blame([~jnp.isfinite(x) for x in amounts], Failure.BAD_RATE),
        )
        share = lax.stop_gradient(jnp.clip(stop - _joined(invalid).max(), 0, 1))
        tries = jnp.where(length > 0, found.stats["num_steps"], 0).astype(jnp.int32)
        return ends[:count], amounts, found.stats["num_accepted_steps"], tries, fault, share, stop

    def _control(self, p: _Progress, length: Array) -> tuple[Array, Any]:
        """The first step and the controller, in units of the stretch."""
        equations, settings = self.equations, self.settings
        if settings.step:
            steps = jnp.maximum(jnp.ceil(length / settings.step - 1e-6), 1)
            return 1 / steps, diffrax.ConstantStepSize()
        pairs = zip(p.tolerances, equations.sizes(p.state), strict=True)
        loose = tuple(atol + settings.rtol * size for atol, size in pairs)
        probed = len(p.state) > equations.n
        atol = _joined(
            p.tolerances
            + loose * probed
            + equations.at_ends(loose) * (1 + probed)
            + tuple(jnp.full_like(x, _LOCATED) for x in p.flowed)
        )
        longest = lax.stop_gradient(jnp.minimum(equations.longest / length, 1))
        least = 8 * jnp.finfo(length.dtype).eps
        controller = diffrax.PIDController(settings.rtol, atol, dtmax=longest, dtmin=least)  # type: ignore[arg-type]
        return jnp.clip(p.step / length, least, longest), controller


class _Halving(optimistix.Bisection):
    """It stops by the width alone, since a level has no scale and may jump."""

    def terminate(self, fn: Any, y: Any, args: Any, options: Any, state: Any, tags: Any) -> Any:
        narrow = abs(state.upper - state.lower) < 8 * jnp.finfo(y.dtype).eps
        return narrow, optimistix.RESULTS.successful


def _driven(terms: Any, solver: Any, *args: Any, **options: Any) -> Any:
    """The rates have been traced before, so whatever fails here is the solver or the adjoint."""
    try:
        return diffrax.diffeqsolve(terms, solver, *args, **options)
    except Exception as error:
        raise InputError(
            f"Diffrax cannot solve an ODE with {type(solver).__name__} and this adjoint "
            f"({first_line(error)}). Give an ODE solver such as diffrax.Tsit5() or Kvaerno5()."
        ) from error


def _joined(arrays: Arrays) -> Array:
    return jnp.concatenate([x.ravel() for x in arrays])


def _terms(solver: Any, field: Any) -> Any:
    """A solver with an explicit and an implicit part gets all of it as the second."""
    while isinstance(solver, diffrax.AbstractWrappedSolver):
        solver = solver.solver
    if isinstance(getattr(solver, "tableau", None), diffrax.MultiButcherTableau):
        nothing: Any = diffrax.ODETerm(lambda s, y, _: jnp.zeros_like(y))
        return diffrax.MultiTerm(nothing, diffrax.ODETerm(field))
    return diffrax.ODETerm(field)


def _plain_atol(equations: Equations) -> Any:
    return equations.settings.atol or 1e-3 * equations.settings.rtol * equations.smallest


def _prepared(solver: Any, equations: Equations) -> Any:
    """Fill in what an implicit solver's root finder leaves to the step-size control."""
    if isinstance(solver, diffrax.AbstractWrappedSolver):
        inner = _prepared(solver.solver, equations)
        if isinstance(inner, diffrax.AbstractRungeKutta):
            inner = eqx.tree_at(
                lambda s: s.scan_kind, inner, "bounded", is_leaf=lambda x: x is None
            )
        wrapped: Any = object.__new__(_with_scan_kind(type(solver)))
        vars(wrapped).update(vars(solver), solver=inner)
        return wrapped
    if not isinstance(solver, diffrax.AbstractImplicitSolver) or isinstance(
        solver.root_finder.rtol, float
    ):
        return solver
    tolerances = equations.settings.rtol, _plain_atol(equations), optimistix.max_norm
    if type(solver.root_finder) is diffrax.VeryChord:  # Under KenCarp it refuses sound steps.
        chord = optimistix.Chord(*tolerances, solver.root_finder.linear_solver)
        return eqx.tree_at(lambda s: s.root_finder, solver, chord)
    return eqx.tree_at(
        lambda s: (s.root_finder.rtol, s.root_finder.atol, s.root_finder.norm), solver, tolerances
    )


@functools.cache
def _with_scan_kind(kind: type) -> type:
    """Diffrax's adjoints take a wrapped Runge-Kutta solver for a plain one, and ask it for this."""
    return type(kind)(kind.__name__, (kind,), dict(scan_kind=property(lambda _: "bounded")))


def _for_any_state(adjoint: Any, controller: Any, equations: Equations) -> Any:
    """The solve backward in time has a state of its own, which our tolerances do not fit."""
    if not isinstance(adjoint, diffrax.BacksolveAdjoint) or equations.settings.step:
        return adjoint
    plain = diffrax.PIDController(
        equations.settings.rtol, _plain_atol(equations), dtmax=controller.dtmax
    )
    return diffrax.BacksolveAdjoint(**dict(stepsize_controller=plain) | adjoint.kwargs)
