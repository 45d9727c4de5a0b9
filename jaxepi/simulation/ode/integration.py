"""One ODE replicate as a process."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxepi.models import dynamics
from jaxepi.models.dynamics import Arrays, Pieces, sum_of
from jaxepi.models.model import Model
from jaxepi.simulation import status
from jaxepi.simulation.ode.steppers import stepper_for
from jaxepi.simulation.process import Job, Output, Process, check_job
from jaxepi.simulation.runge_kutta import Step
from jaxepi.simulation.status import Failure

Rates = Callable[..., tuple[Arrays, Array]]
"""Gives each flow's rate, and whether the parameters meet the model's conditions."""

_FIRST_STEP = 0.1
_SAFETY, _MOST_SHRINK, _MOST_GROWTH = 0.9, 0.2, 10.0


class Settings(NamedTuple):
    """The settings of an `ODE`, with `rtol` filled in."""

    solver: Any
    step: float | None
    rtol: float
    atol: float | None
    max_step: float | None
    max_steps: int


class _Progress(NamedTuple):
    """The latest step, which ran from `begin` to `end`."""

    begin: Array
    end: Array
    state: Arrays  # At `begin`.
    amounts: Arrays
    dense: Any
    unreported: Arrays  # What flowed from the last output until `begin`; negative if it is later.
    pieces: Pieces
    control: Array  # The next adaptive step's length, or the fixed steps completed.
    tries: Array
    status: Array
    sound_until: Array


class Integration(Process[_Progress]):
    """Steps never depend on the output times, which are read off each step's interpolation.

    Error control that watches the state alone takes huge steps where nothing happens, as at I = 0,
    though derivatives may be growing fast there. So when inputs are being differentiated (the
    leaves `moving`), it also watches a probe: the derivative along one mixture of them. The probe
    follows the state in every tuple of compartments or flows.
    """

    def __init__(
        self,
        settings: Settings,
        model: Model,
        rates: Rates,
        job: Job,
        captured: list[Array],
        moving: Sequence[int] = (),
        loop: Callable[..., Any] = lax.while_loop,
    ) -> None:
        self.settings, self.model, self.rates, self.job, self.loop = (
            settings,
            model,
            rates,
            job,
            loop,
        )
        self.constants = (job.inputs.parameters, *captured)
        self.initial = job.inputs.initial
        self.size = dynamics.population(model, self.initial)
        self.breaks = dynamics.breaks_in(job.inputs.parameters)
        self.rtol = settings.rtol
        counts = lax.stop_gradient(jnp.stack(self.initial))
        scale = jnp.where(counts.any(), counts.sum(), 1)
        smallest = jnp.maximum(jnp.where(counts > 0, counts, scale).min(), 1e-20 * scale)
        self.atol = jnp.asarray(settings.atol or 1e-3 * self.rtol * smallest, counts.dtype)
        self.floor = -100 * (self.atol + self.rtol * scale)
        self.stepper = stepper_for(settings.solver, self.rtol, self.atol)
        self.longest = settings.max_step or dynamics.longest_step(model, job.inputs.parameters)
        self.probe = None
        if moving and settings.step is None:
            direction, captured_direction = _mixture((job, captured), moving)
            self.probe = (direction.inputs.parameters, *captured_direction)
            self.initial += direction.inputs.initial

    def init(self) -> _Progress:
        start = self.job.start
        pieces = dynamics.pieces_at(self.job.inputs.parameters, start, inclusive=False)
        shapes = jax.eval_shape(lambda: self._try_step(start, start, self.initial, pieces)[0])
        none = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
        counts = self.job.inputs.initial
        _, allowed = self.rates(start, pieces, counts, self.size, *self.constants)
        broken = status.when(~allowed, Failure.BAD_INPUT)
        return _Progress(
            begin=start,
            end=start,
            state=self.initial,
            amounts=none.amounts,
            dense=none.dense,
            unreported=none.amounts[: len(self.model.flows)],
            pieces=pieces,
            control=jnp.asarray(0 if self.settings.step else _FIRST_STEP, start.dtype),
            tries=jnp.int32(0),
            status=status.first(check_job(self.job), broken),
            sound_until=start,
        )

    def advance(self, progress: _Progress, until: Array) -> tuple[_Progress, Output]:
        def short(p: _Progress) -> Array:
            going = (p.end < until) & (p.tries < self.settings.max_steps)
            # Fixed steps go on after a failure, so that lanes keep a common clock.
            return going if self.settings.step else going & (p.status == status.OK)

        step = self._adaptive_step if self.settings.step is None else self._fixed_step
        return self._report(self.loop(short, step, progress), until)

    def ending(self, progress: _Progress) -> tuple[Array, Array]:
        unfinished = status.when(progress.end < self.job.times[-1], Failure.OUT_OF_STEPS)
        return status.first(progress.status, unfinished), progress.sound_until

    def _report(self, p: _Progress, time: Array) -> tuple[_Progress, Output]:
        share = (time - p.begin) / jnp.where(p.end > p.begin, p.end - p.begin, 1)
        so_far = self.stepper.between(p.dense, share)[: len(self.model.flows)]
        counts = dynamics.moved(self.model, p.state[: len(self.model.compartments)], so_far)
        incidence = tuple(map(jnp.add, p.unreported, so_far))
        negative = status.blame([x < self.floor for x in counts], Failure.NEGATIVE_COUNT)
        outcome = status.first(p.status, jnp.where(p.end >= time, negative, status.OK))
        output = jax.tree.map(_not_below_zero, Output(counts, incidence))
        output = status.nan_unless((outcome == status.OK) & (p.end >= time), output)
        sound_until = jnp.where(outcome != p.status, time, p.sound_until)
        p = p._replace(
            unreported=tuple(-x for x in so_far), status=outcome, sound_until=sound_until
        )
        return p, output

    def _fixed_step(self, p: _Progress) -> _Progress:
        grid_point = self.job.start + (p.control + 1) * (self.settings.step or 0)
        end, pieces = dynamics.next_break(self.breaks, p.pieces, grid_point)
        state = self._moved(p.state, p.amounts)
        step, fault = self._try_step(p.end, end - p.end, state, p.pieces)
        lost = status.blame([~jnp.isfinite(x) for x in step.amounts], Failure.BAD_RATE)
        control = p.control + (end >= grid_point)
        return self._after(p, end, state, step, pieces, control, status.first(fault, lost))

    def _adaptive_step(self, p: _Progress) -> _Progress:
        shortest = 4 * jnp.finfo(p.end.dtype).eps * jnp.maximum(jnp.abs(p.end), 1e-3)
        wanted = jnp.clip(p.control, shortest, self.longest)
        limit = lax.stop_gradient(jnp.minimum(p.end + wanted, self.job.times[-1]))
        end, pieces = dynamics.next_break(self.breaks, p.pieces, limit)
        h = end - p.end
        state = self._moved(p.state, p.amounts)
        step, fault = self._try_step(p.end, h, state, p.pieces)

        error = self._squared_error(*lax.stop_gradient((state, step.amounts, step.error)))
        error = jnp.where(jnp.isnan(error), jnp.inf, error)
        at_shortest = p.control <= shortest
        accept = (error <= 1) | (at_shortest & (error < jnp.inf))
        ideal = jnp.exp(jnp.log(error.astype(jnp.float32)) * (-0.5 / self.stepper.order))
        control = h * jnp.clip(_SAFETY * ideal, _MOST_SHRINK, _MOST_GROWTH)
        # A step that a break cut short says nothing against the length we wanted.
        control = jnp.where(accept & (end < limit), jnp.maximum(control, wanted), control)

        flows = step.amounts[: len(self.model.flows)]
        lost = status.blame([at_shortest & ~jnp.isfinite(x) for x in flows], Failure.BAD_RATE)
        end, pieces, amounts = jax.tree.map(
            functools.partial(jnp.where, accept),
            (end, pieces, step.amounts),
            (p.end, p.pieces, tuple(map(jnp.zeros_like, step.amounts))),
        )
        step, control = step._replace(amounts=amounts), lax.stop_gradient(control)
        return self._after(p, end, state, step, pieces, control, status.first(fault, lost))

    def _after(
        self,
        p: _Progress,
        end: Array,
        state: Arrays,
        step: Step,
        pieces: Pieces,
        control: Array,
        fault: Array,
    ) -> _Progress:
        return _Progress(
            begin=p.end,
            end=end,
            state=state,
            amounts=step.amounts,
            dense=step.dense,
            unreported=tuple(map(jnp.add, p.unreported, p.amounts)),
            pieces=pieces,
            control=control,
            tries=p.tries + 1,
            status=status.first(p.status, fault),
            sound_until=jnp.where(p.status == status.OK, p.end, p.sound_until),
        )

    def _try_step(self, t: Array, h: Array, state: Arrays, pieces: Pieces) -> tuple[Step, Array]:
        def field(s: Any, amounts: Arrays) -> Arrays:
            within = self._moved(state, amounts)
            return self._flows(t + s * h, pieces, within, within)[0]

        # Rounding can leave a count just below zero, which must not pass for a negative rate.
        first, rates = self._flows(t, pieces, state, tuple(map(_not_below_zero, state)))
        counts = state[: len(self.model.compartments)]
        negative = status.blame([x < self.floor for x in counts], Failure.NEGATIVE_COUNT)
        return self.stepper.step(field, first, h), status.first(negative, status.check_rates(rates))

    def _flows(
        self, t: Array, pieces: Pieces, state: Arrays, seen: Arrays
    ) -> tuple[Arrays, Arrays]:
        """People per day along each flow, and the rates, which are evaluated at `seen`."""
        model, n = self.model, len(self.model.compartments)

        def flows(t: Array, size: Array, state: Arrays, seen: Arrays, constants: Any) -> Any:
            size = size if dynamics.keeps_population(model) else dynamics.population(model, seen)
            rates, _ = self.rates(t, pieces, seen, size, *constants)
            return dynamics.people_per_day(model, rates, state), rates

        point = (t, self.size, state[:n], seen[:n], self.constants)
        people, rates = flows(*point)
        if self.probe is not None:
            t, size, *point = lax.stop_gradient(point)  # type: ignore[assignment]
            along = lax.stop_gradient([state[n:], state[n:], self.probe])
            probed = jax.jvp(lambda *rest: flows(t, size, *rest)[0], point, along)[1]
            # A derivative that does not exist must not stop the solve itself.
            people += tuple(jnp.where(jnp.isfinite(x), x, 0) for x in probed)
        return people, rates

    def _moved(self, state: Arrays, amounts: Arrays) -> Arrays:
        n, m = len(self.model.compartments), len(self.model.flows)
        counts = dynamics.moved(self.model, state[:n], amounts[:m])
        return counts + (dynamics.moved(self.model, state[n:], amounts[m:]) if state[n:] else ())

    def _squared_error(self, state: Arrays, amounts: Arrays, error: Arrays) -> Array:
        """The mean squared error of compartments and flows, in units of the tolerance."""
        names = self.model.compartments
        sizes = [
            jnp.maximum(jnp.abs(before), jnp.abs(after))
            for before, after in zip(state, self._moved(state, amounts), strict=True)
        ]
        # The probe has the state's units, and shares its scale so that it may cross zero.
        sizes = [sum_of(sizes[i :: len(names)]) for i in range(len(names))]
        ends = [names.index(f.source or f.target) for f in self.model.flows.values()]
        changes = self._moved(tuple(map(jnp.zeros_like, state)), error)
        weights = [1 / (self.atol + self.rtol * size) for size in sizes]
        scaled = [change * weights[i % len(names)] for i, change in enumerate(changes)]
        scaled += [flow * weights[ends[i % len(ends)]] for i, flow in enumerate(error)]
        return sum_of(x * x for x in scaled).max() / len(names)


def _not_below_zero(x: Array) -> Array:
    return jnp.where(x < 0, 0, x)  # Unlike `maximum`, this has slope 1 at zero.


def _mixture(tree: Any, moving: Sequence[int]) -> Any:
    """A direction that changes each moving leaf by about its own size, in unlike proportions."""
    leaves, structure = jax.tree.flatten(lax.stop_gradient(tree))
    return jax.tree.unflatten(
        structure,
        (
            jnp.where(x == 0, 1, jnp.abs(x)) / (1 + 0.618 * i % 1)
            if i in moving
            else jnp.zeros_like(x)
            for i, x in enumerate(leaves)
        ),
    )
