"""One ODE replicate as a process, by a Runge-Kutta method that is written out."""

from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxepi.models import dynamics
from jaxepi.models.dynamics import Arrays, Pieces
from jaxepi.runtime.batching import choose
from jaxepi.runtime.derivatives import Moving
from jaxepi.runtime.tracing import computed_once
from jaxepi.simulation import status
from jaxepi.simulation.continuous import rationing
from jaxepi.simulation.continuous.constants import Constants, Rates, Work, local, step_end
from jaxepi.simulation.continuous.runge_kutta import FIXED_STEP, Step, adaptive_tableau
from jaxepi.simulation.continuous.stepping import (
    Attempt,
    Point,
    Stepping,
    Taken,
    on_grid,
    with_rounding,
)
from jaxepi.simulation.network import not_below_zero
from jaxepi.simulation.ode.equations import Equations, Settings, Stage
from jaxepi.simulation.process import Output
from jaxepi.simulation.status import Failure
from jaxepi.simulation.timing import hides_a_pulse, shortest_step

FIRST_STEP = 0.1
_SAFETY, _MOST_SHRINK, _MOST_GROWTH = 0.9, 0.2, 10.0


class _Memory(NamedTuple):
    control: Array  # The adaptive step that is wanted, or the fixed steps completed.
    tolerances: Arrays
    lost: Arrays  # In float32, what rounding has dropped from each count.
    rates: Arrays  # At the point, if it has its flows.
    refused: Arrays  # With flows of people a day, the end and the length of the last refused step.


_Place = tuple[Point, _Memory]


class _Tried(NamedTuple):
    end: Array
    pieces: Pieces
    step: Step
    rates: list[Arrays]  # At each stage.
    ahead: Arrays
    products: tuple[Arrays, ...]


class Integration(Stepping):
    def __init__(self, settings: Settings, rates: Rates, work: Work, moving: Moving) -> None:
        super().__init__(rates, work)
        self.settings, self.equations = settings, Equations(settings, rates, work, moving)
        self.max_steps, self.even, solver = settings.max_steps, bool(settings.step), settings.solver
        self.outputs_a_step = 1 if self.even else 4
        self.tableau = (
            FIXED_STEP[solver] if isinstance(solver, str) else adaptive_tableau(solver.__class__)
        )

    def first(self) -> tuple[Point, _Memory]:
        start, state = self.job.start, self.equations.initial
        pieces = dynamics.pieces_at(self.job.inputs.parameters, start, inclusive=False)
        control = jnp.asarray(0 if self.even else FIRST_STEP, start.dtype)
        lost = () if start.dtype == jnp.float64 else tuple(map(jnp.zeros_like, state))
        tolerances = () if self.even else self.equations.first_tolerances()
        ahead, rates = cast(tuple[Arrays, Arrays], ((), ()))
        if self.tableau.ends_on_a_stage and not (pieces or lost or self.equations.counted):
            near = local(self.constants, pieces)
            ahead, rates, _ = self.equations.flows(near, start, pieces, state)
        point = Point(start, state, pieces, self._limit(start, control), ahead=ahead)
        refused = (start, 0 * start) if self.equations.counted and not self.even else ()
        return point, _Memory(control, tolerances, lost, *lax.stop_gradient((rates, refused)))

    def smooth_attempt(self, point: Point, memory: _Memory) -> Attempt:
        near, equations = local(self.constants, point.pieces), self.equations
        tried = self._tried(near, point, memory.rates)
        state, lost = self._after(point.state, tried.step.amounts, memory.lost)
        amounts = tried.step.amounts[: equations.m]
        state = rationing.emptied(self.network, state, amounts)
        after = Point(tried.end, state, tried.pieces, point.limit, ahead=tried.ahead)
        later = memory._replace(
            lost=lost, rates=memory.rates and lax.stop_gradient(tried.rates[-1])
        )
        broken = self.network.blame([~jnp.isfinite(x) for x in amounts], Failure.BAD_RATE)
        accepted: Any = True
        if self.even:
            later = later._replace(control=memory.control + (tried.end >= point.limit))
        else:
            sizes = equations.sizes(point.state, state)
            later = later._replace(tolerances=equations.tolerances(memory.tolerances, sizes))
            error = self._error(near, point, tried, sizes, memory.tolerances)
            if equations.counted:
                error = jnp.maximum(error, equations.overdraft(point.state, state))
            broken = jnp.where(memory.control <= shortest_step(point.time), broken, status.OK)
            accepted, (after, later) = self._judged(error, (point, memory), (after, later))
            amounts = tuple(jnp.where(accepted, x, 0) for x in amounts)
        fault = status.first(
            equations.check_counts(point.state), self.network.check_rates(tried.rates[0]), broken
        )
        after = after._replace(limit=self._limit(after.time, later.control))
        return Attempt(after, later, amounts, self._dense(tried), fault, accepted, tried.products)

    def smooth_retake(self, near: Constants, point: Point, known: Any) -> Taken:
        tried = self._tried(near, point, known=known)
        state = self.equations.moved(point.state, tried.step.amounts)
        amounts, dense = tried.step.amounts, self._dense(tried)
        state = rationing.emptied(self.network, state, amounts)
        return Taken(tried.end, state, amounts, dense, tried.pieces, tried.ahead)

    def earlier(self, state: Arrays, dense: Any, share: Array) -> Output:
        remaining = self.tableau.remaining(dense, share)
        return Output(self.network.moved(state, tuple(-x for x in remaining)), remaining)

    def reported(self, output: Output) -> tuple[Output, Array]:
        return jax.tree.map(not_below_zero, output), self.equations.check_counts(output.counts)

    def _dense(self, tried: _Tried) -> Any:
        return tuple(terms[: self.equations.m] for terms in tried.step.dense)

    def _limit(self, time: Array, control: Array) -> Array:
        if self.settings.step:
            return lax.stop_gradient(self.job.start + (control + 1) * self.settings.step)
        wanted = jnp.clip(control, shortest_step(time), self.equations.longest)
        return lax.stop_gradient(jnp.minimum(time + wanted, self.job.times[-1]))

    def _tried(self, near: Constants, point: Point, rates: Arrays = (), known: Any = ()) -> _Tried:
        limit = on_grid(near, point.limit) if self.even else point.limit
        stages = [Stage(point.ahead, rates)] if point.ahead else []

        def flows(t: Array, state: Arrays) -> Arrays:
            products = known[len(stages)] if known else ()
            stages.append(self.equations.flows(near, t, point.pieces, state, products))
            return stages[-1].people

        first, days = point.ahead or flows(point.time, point.state), None
        if self.equations.counted and not self.even:
            days = rationing.lasting(self.network, first, point.state)
            limit = jnp.minimum(limit, lax.stop_gradient(point.time) + rationing.longest_step(days))
        end, pieces = step_end(near, point.pieces, limit)
        h = end - point.time
        cut = rationing.over_step(self.network, point.state, h, days)

        def field(s: Any, amounts: Arrays) -> Arrays:
            return cut(flows(point.time + s * h, self.equations.moved(point.state, amounts)))

        step = self.tableau.step(field, cut(first), h)
        people, seen, products = zip(*stages, strict=True)
        mended = self.equations.mended
        step = step._replace(amounts=mended(step.amounts), error=mended(step.error))
        return _Tried(end, pieces, step, list(seen), point.ahead and mended(people[-1]), products)

    def _after(self, state: Arrays, amounts: Arrays, lost: Arrays) -> tuple[Arrays, Arrays]:
        if not lost:
            return self.equations.moved(state, amounts), ()
        change = self.equations.moved(tuple(map(jnp.zeros_like, state)), amounts)
        return with_rounding(state, change, lost)

    def _judged(self, error: Array, before: _Place, after: _Place) -> tuple[Array, _Place]:
        """Whether to accept the step, and where to go on from, with the next step's length."""
        (point, memory), end, error = before, after[0].time, computed_once(error)

        def adapted() -> tuple[Array, _Place]:
            at_shortest = memory.control <= shortest_step(point.time)
            accepted = computed_once((error <= 1) | (at_shortest & (error < jnp.inf)))
            known = jnp.where(jnp.isnan(error), jnp.inf, error).astype(jnp.float32)
            ideal = _SAFETY * jnp.exp(jnp.log(known) * (-0.5 / self.tableau.order))
            control = (end - point.time) * jnp.clip(ideal, _MOST_SHRINK, _MOST_GROWTH)
            reached, later = choose(accepted, after, before)
            if memory.refused:
                # Such flows have corners. Close in on one by halves, rather than leap it again.
                ahead, length = memory.refused[0] - end, memory.refused[1]
                near = accepted & (ahead > 0)
                control = jnp.minimum(
                    control, jnp.where(near, jnp.maximum(ahead / 2, length / 4), jnp.inf)
                )
                refused = choose(accepted, memory.refused, (end, end - point.time))
                later = later._replace(refused=lax.stop_gradient(refused))
            return accepted, (reached, later._replace(control=lax.stop_gradient(control)))

        if not (point.pieces or self.equations.counted):
            return adapted()
        # A step that a break cut short says nothing against the length we wanted. As this is a
        # branch, the processor begins the next step without waiting for the error.
        return lax.cond(
            (error <= 1) & (end < point.limit), lambda: (jnp.array(True), after), adapted
        )

    def _error(
        self, near: Constants, point: Point, tried: _Tried, sizes: Arrays, tolerances: Arrays
    ) -> Array:
        """Above 1 if the step is too long."""
        if self.settings.atol is None:
            h = tried.end - point.time
            tolerances = self.equations.loosened(tolerances, tried.step.amounts, h, near.size)
        error = self._squared_error(sizes, tolerances, lax.stop_gradient(tried.step.error))
        parameters = self.job.inputs.parameters
        if not dynamics.has_opaque_time(self.network.model, parameters):
            return error
        hides = self._hides_a_pulse(*lax.stop_gradient((near, point, tried.end, tried.rates)))
        return jnp.maximum(error, jnp.where(hides, 1e3, 0))

    def _squared_error(self, sizes: Arrays, tolerances: Arrays, error: Arrays) -> Array:
        """The mean squared error of compartments and flows, in units of the tolerance."""
        equations, pairs = self.equations, zip(tolerances, sizes, strict=True)
        weights = tuple(1 / (atol + self.settings.rtol * size) for atol, size in pairs)
        copies = len(error) // equations.m
        changes = equations.moved(tuple(map(jnp.zeros_like, sizes)) * copies, error)
        scaled = map(
            jnp.multiply, changes + error, weights * copies + equations.at_ends(weights) * copies
        )
        squares = self.network.total([x * x for x in scaled])
        return squares.max() / len(self.network.model.compartments)

    def _hides_a_pulse(
        self, near: Constants, point: Point, end: Array, stages: list[Arrays]
    ) -> Array:
        """Whether a rate goes far beyond what the stages saw."""

        def rates(t: Array) -> Arrays:
            state = point.state[: self.equations.n]
            return self.rates(t, point.pieces, state, near.size, near.parameters, *near.captured)[0]

        return hides_a_pulse(rates, point.time, end, stages)
