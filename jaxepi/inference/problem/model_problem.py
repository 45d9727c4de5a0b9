"""The one statement of a problem, which every method takes."""

import copy
import operator
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Float

from jaxepi.data import calendar
from jaxepi.errors import InputError, check_count, check_names, listed, warn
from jaxepi.inference.particle.blocks import Blocks
from jaxepi.inference.particle.bootstrap import PARTICLES, estimates
from jaxepi.inference.particle.kalman import judged
from jaxepi.inference.problem.base import Problem
from jaxepi.inference.problem.building import Statement, built, stated
from jaxepi.inference.problem.coordinates import Unconstrained
from jaxepi.inference.problem.likelihood import Initial, Likelihood, Start
from jaxepi.inference.problem.placement import retimed, with_longer_delay
from jaxepi.inference.problem.predictive import derived_quantities, predictive
from jaxepi.inference.problem.priors import Flat, Priors
from jaxepi.inference.problem.unknowns import (
    DRAWS,
    WEEKDAYS,
    Shapes,
    Values,
    Walk,
    Weekdays,
    element_names,
    fill,
    marks,
    size_of,
    slots_in,
    step_times,
    unpack,
)
from jaxepi.models.dynamics import has_opaque_time
from jaxepi.models.inspection.thresholds import refuse_jumps
from jaxepi.models.model import Model
from jaxepi.models.triggers import refuse_triggers
from jaxepi.observation.line_lists import MOMENTS
from jaxepi.observation.noise import has_variance
from jaxepi.observation.observed import Observed
from jaxepi.observation.reports import UncertainDelay
from jaxepi.random.streams import Seed, as_key, seed_of
from jaxepi.runtime.batching import PerReplicate, first_replicate, is_marked, map_marked
from jaxepi.runtime.memory import check_room
from jaxepi.runtime.sharding import vmap_each
from jaxepi.runtime.tracing import float_type, is_traced, under_trace
from jaxepi.simulation.call import Call
from jaxepi.simulation.engine import BuiltInEngine, Engine
from jaxepi.simulation.process import Job, Path
from jaxepi.simulation.simulate import simulate
from jaxepi.simulation.trajectories.trajectory import Trajectory
from jaxepi.simulation.whole_counts import check_float32

if TYPE_CHECKING:
    import xarray as xr

Position = Float[Array, " position"]


class ModelProblem(Problem):
    """A model, its unknowns and its data, for `fit`, `sample`, `reconstruct` or `particle_filter`.

    It is a pytree whose methods are pure JAX, so BlackJAX and Optax take `log_density` as it is.
    It keeps its own copy of every input, with each label and date resolved.

    `values` is a dict with an entry for each unknown, named as in `guess`. What differs among
    groups has the group first. A `position` is a flat vector that ranges over the whole real line.

    Args:
        model: The declaration.
        parameters: As for `simulate`, with an unknown in the place of each value to estimate: a
            `Free`, a NumPyro distribution, a `RandomWalk` or a `Pooled`. One may also be a field
            of a schedule. Text in the place of a value refers to that entry, which may have a
            name of your own, so that places can share an unknown.
        initial: The counts at `start`, or a function of the parameters that gives them, such as
            `lambda p: dict(S=763 - p.seed, I=p.seed)`.
        observed: The data: an `Observed`, or a list of them.
        start: The day or date of the initial state, or a dict or Series with one for each group.
            The default is the first observation's. With dates, day 0 is the earliest start.
        method: An engine, as for `simulate`.

    Raises:
        InputError: If an input is wrong.
    """

    _likelihood: Likelihood
    _priors: Priors
    _guess: dict[str, Any]
    _statement: Statement = eqx.field(static=True)

    # Equinox's own bound methods are slow to make, and `jax.jit` cannot hash them.
    __getattribute__ = object.__getattribute__

    def __init__(
        self,
        model: Model,
        parameters: Values,
        initial: Initial,
        observed: Observed | Sequence[Observed],
        start: Start | None = None,
        method: str | Engine = "ode",
    ) -> None:
        parts = built(stated(model, parameters, initial, observed, start, method))
        self._likelihood, self._priors, self._guess, self._statement = parts

    @property
    def guess(self) -> dict[str, Array]:
        """A value of each unknown to begin from: a `Free`'s start, or a prior's median.

        A walk `beta` has its later levels as `beta.later`, and the weekdays have their ratios to
        Wednesday's as `weekday.ratios`.
        """
        guess = map_marked(lambda rows: rows, self._guess)
        return {name: jnp.broadcast_to(guess[name], shape) for name, shape in self._whole_shapes}

    def unconstrain(self, values: Values) -> Position:
        """The position that has these values."""
        rows = vmap_each(Unconstrained.position_of, self._unconstrained, self._marked(values))
        if not is_traced(rows) and not np.isfinite(rows).all():
            parts = unpack(self._unconstrained.shapes, np.asarray(rows))
            raise InputError(
                f"{listed(n for n, x in parts.items() if not np.isfinite(x).all())} lies on or "
                "beyond a bound, where no position reaches. Give a value inside its range."
            )
        return self._joined(jnp.atleast_2d(rows))

    def constrain(self, position: ArrayLike) -> dict[str, Array]:
        """The values at a position."""
        values = vmap_each(Unconstrained.at, self._unconstrained, self._rows_of(position))[0]
        first = self._count is not None
        return {
            name: values[name][0] if first and name not in self._statement.own else values[name]
            for name, _ in self._shapes
        }

    def log_prior(self, values: Values) -> Float[Array, ""]:
        """The log density of the priors. A `Free` adds 0 within its bounds."""
        rows = vmap_each(Unconstrained.log_prior, self._unconstrained, self._marked(values))
        return jnp.broadcast_to(rows, self._rows).sum()

    def log_likelihood(
        self, values: Values, key: Seed | None = None, *, particles: int = PARTICLES
    ) -> Float[Array, ""]:
        """The log probability of the data, or minus infinity if the model cannot be solved.

        A particle filter needs a `key`. The exponential of its estimate is unbiased, and only under
        the method `"sde"` does it have a gradient.
        """
        self._check_noise()
        if not self._engine._needs_particles:
            return vmap_each(Likelihood.__call__, self._likelihood, self._marked(values)).sum()
        if key is None:
            raise InputError("A stochastic model's likelihood is estimated. Give a `key`.")
        check_count("particles", particles)
        given = replace(self._likelihood, carries=False)  # The values have any walk's levels.
        filters = estimates(given, self._marked(values), as_key(key), particles)
        return filters.log_likelihood.sum()

    def log_density(  # type: ignore[override]
        self, position: ArrayLike, key: Seed | None = None, *, particles: int = PARTICLES
    ) -> Float[Array, ""]:
        """The log posterior density of a position: prior, likelihood and Jacobian."""
        rows = self._rows_of(position)
        prior = vmap_each(Unconstrained.with_prior, self._unconstrained, rows)[1].sum()
        return prior + self.log_likelihood(self.constrain(position), key, particles=particles)

    def prior_predictive(self, draws: int = DRAWS, key: Seed = 0) -> "xr.Dataset":
        """Data that the priors expect: a variable for each series, on `(draw, [group,] time)`."""
        check_count("draws", draws)
        check_room("draws", draws, 50 * self._likelihood.data(self._rows).size)
        self._check_proper()
        random, keys = np.random.default_rng(seed_of(key)), jax.random.split(as_key(key))
        blocks = (jax.random.fold_in(keys[0], block) for block in range(-(-draws // DRAWS)))
        positions = np.concatenate([self._prior_positions(own, random) for own in blocks], 1)
        rows = []
        for row, own in enumerate(positions[:, :draws]):
            vectors = self._vectors(row, own)[0]
            rows.append(predictive(self._likelihood.group(row), vectors, group_key(keys[1], row)))
        return by_series(self._labelled(np.stack([x.predicted for x in rows], 1)))

    def __repr__(self) -> str:
        groups = f" in {self._count:,} groups" if self._count else ""
        series = ", ".join(repr(one._name) for one in self._statement.observed)
        return (
            f"<ModelProblem of {self._likelihood.model.name} by {type(self._engine).__name__}: "
            f"{series}{groups}, with unknowns {listed(dict(self._shapes), 10) or 'none'}>"
        )

    def _marked(self, values: Values) -> dict[str, Any]:
        check_names("unknown", values, shapes := dict(self._whole_shapes))
        marked = {}
        for name, shape in shapes.items():
            if name not in values:
                raise InputError(f"`values` lacks {name}. Begin from this problem's `guess`.")
            value = self._statement.labels.in_order(name, values[name])
            value = map_marked(lambda rows: rows, value)
            try:
                array = jnp.broadcast_to(jnp.asarray(value, float), shape)
            except (TypeError, ValueError):
                raise InputError(f"The value of {name} must be numbers of shape {shape}.") from None
            marked[name] = PerReplicate(array) if shape != dict(self._shapes)[name] else array
        return marked

    def _joined(self, rows: Any) -> Position:
        shared = self._shared(self._unconstrained.shapes)
        return jnp.concatenate([rows[0, shared], rows[:, ~shared].ravel()])

    def _rows_of(self, position: ArrayLike) -> Any:
        """Each group's own position. What they share comes first in that of them all."""
        position, shared = jnp.asarray(position, float), self._shared(self._unconstrained.shapes)
        common, own = int(shared.sum()), int((~shared).sum())
        if position.shape != (common + self._rows * own,):
            raise InputError(
                f"A position has shape ({common + self._rows * own},), not {position.shape}. Get "
                "one from `unconstrain`, and use jax.vmap for many."
            )
        if self._count is None:
            return position
        places = np.where(shared, shared.cumsum(), common + (~shared).cumsum()) - 1
        return PerReplicate(position[places + own * ~shared * np.arange(self._rows)[:, None]])

    # The rest is for the methods and their results, on the host.

    @classmethod
    def _of(
        cls, statement: Statement, spare: Collection[str], typical: Any = None, tune: bool = True
    ) -> "ModelProblem":
        """See `built`."""
        names = "_likelihood", "_priors", "_guess", "_statement"
        parts: Any = built(statement, spare, typical, tune)
        return object.__new__(cls)._with(**dict(zip(names, parts, strict=True)))

    def _with(self, **fields: Any) -> "ModelProblem":
        other = copy.copy(self)
        vars(other).update(fields)
        return other

    def _in_blocks(self, axis: str | None) -> "ModelProblem":
        if axis is None:
            return self
        likelihood, model = self._likelihood, self._likelihood.model
        if not (likelihood.engine._needs_particles and model.strata):
            raise InputError(
                "`blocks` is for a particle filter of a model with strata. Add method='binomial' "
                "to such a model, or leave it out."
            )
        check_names("axis", [axis], model.strata)
        if not isinstance(likelihood.engine, BuiltInEngine):
            raise InputError("Blocks cannot share out the memory of your own engine. Use ours.")
        if walks := likelihood.walks:
            raise InputError(
                f"Blocks cannot share out the RandomWalk of {walks[0].name}. Leave out `blocks`, "
                "or use method='lna'."
            )
        fix = "All strata share its phase. Leave out `blocks`."
        refuse_triggers(likelihood.parameters, "The block filter", fix)
        blocks = Blocks.of(model, likelihood.series, axis)
        return self._with(_likelihood=replace(likelihood, blocks=blocks))

    def _group(self, row: int) -> "ModelProblem":
        """One data set or group, as a problem of its own."""
        if self._count is None:
            return self
        one = map_marked(lambda rows: rows[row], self)
        return one._with(_statement=replace(self._statement, count=None))

    @property
    def _engine(self) -> Engine:
        return self._likelihood.engine

    @property
    def _observed(self) -> tuple[Observed, ...]:
        """As results have them, with a series for each band of a table."""
        return tuple(band for one in self._statement.observed for band in one._each_band())

    @property
    def _line(self) -> calendar.Timeline:
        return self._statement.line

    @property
    def _count(self) -> int | None:
        return self._statement.count

    @property
    def _rows(self) -> int:
        return self._count or 1

    @property
    def _groups(self) -> np.ndarray:
        return np.array(self._statement.labels.groups or range(self._rows))

    @property
    def _shapes(self) -> Shapes:
        """Of one group's unknowns."""
        return self._likelihood.shapes

    @property
    def _whole_shapes(self) -> Shapes:
        own, lead = self._statement.own, (self._count,) if self._count else ()
        return tuple((name, lead * (name in own) + shape) for name, shape in self._shapes)

    @property
    def _hidden(self) -> set[str]:
        """The unknowns that results show in another form."""
        return {x.levels for x in self._likelihood.latents if x.levels != x.name}

    @property
    def _carried(self) -> list[str]:
        """The unknowns that are a state of the particles."""
        return [walk.levels for walk in self._likelihood.carried]

    @property
    def _names(self) -> list[str]:
        """A name for each entry in the vector of unknowns."""
        return element_names(self._shapes, self._axis_labels())

    @property
    def _quantities(self) -> list[str]:
        """All that is worked out for a result. It has no R0 if the model has none."""
        return [*self._names, *element_names(self._statement.derived, self._axis_labels()), "R0"]

    def _among(self, names: Collection[str], count: int | None = None) -> np.ndarray:
        """Which of the unknowns' entries, or of the first `count` quantities, have these names."""
        shapes = (*self._shapes, *self._statement.derived, ("R0", ()))
        return marks(shapes, names)[: size_of(self._shapes) if count is None else count]

    def _shared(self, shapes: Shapes | None = None) -> np.ndarray:
        """Which entries of a vector are the same in every group."""
        own = marks(self._shapes if shapes is None else shapes, self._statement.own)
        return ~own & (self._rows > 1)

    def _in_trees(self) -> np.ndarray:
        return self._among({slot for names in self._likelihood.trees().values() for slot in names})

    def _axis_labels(self) -> dict[str, list[Any]]:
        model, (_, start, origin) = self._likelihood.model, self._line
        labels: dict[str, list[Any]] = {
            f"{name}(0)": list(model.strata.values()) for name in model.compartments
        }
        for name, axes in model._axes.items():
            labels[name] = [model.strata.get(axis, ()) for axis in axes]  # type: ignore[arg-type]
        delays = (one._delay for one in self._observed)
        labels |= {x.name: [MOMENTS] for x in delays if isinstance(x, UncertainDelay)}
        for one, x in zip(self._statement.observed, self._likelihood.series, strict=True):
            settings = x.reporting, x.baseline, x.noise, x.reports and x.reports.pipeline
            labels = {name: [one._bands] for name in slots_in(settings) if x.bands} | labels
        for latent in self._likelihood.latents:
            if isinstance(latent, Walk):
                times = calendar.as_given(np.append(start, latent.times), origin)
                labels[latent.name] = [[*map(calendar.label, times)], *labels.get(latent.name, [])]
            elif isinstance(latent, Weekdays) and origin is not None:
                labels[latent.name] = [WEEKDAYS]
        return labels

    def _by_series(self, array: np.ndarray) -> list[np.ndarray]:
        return np.split(array, np.cumsum([len(one._times) for one in self._observed])[:-1], -1)

    def _each_series(self, *arrays: np.ndarray) -> Iterator[tuple[Any, ...]]:
        """Each `Observed`, with its part of every array."""
        return zip(self._observed, *map(self._by_series, arrays), strict=True)

    def _observations(self) -> dict[str, Any]:
        """The coordinates of the series, which lie end to end on `observation`."""
        return dict(
            series=("observation", [one._name for one in self._observed for _ in one._times]),
            time=("observation", np.concatenate([one._times for one in self._observed])),
        )

    def _labelled(self, draws: np.ndarray) -> "xr.DataArray":
        """From shape `(draw, group, observation)`."""
        import xarray as xr

        array = xr.DataArray(draws, self._observations(), ("draw", "group", "observation"))
        groups = self._groups[: draws.shape[1]]
        return array.assign_coords(group=groups) if self._count else array.isel(group=0)

    def _warn(self, affected: np.ndarray, message: str) -> None:
        """Of the data sets that are `affected`, if any are."""
        if not affected.any():
            return
        if len(affected) > 1:
            labels = self._groups[affected][:4].astype(str).tolist()
            some = ", ".join(labels[:3] + ["..."] * (len(labels) > 3))
            message = f"In {affected.sum()} of {len(affected)} data sets ({some}): {message}"
        warn(message)

    @property
    def _unconstrained(self) -> Unconstrained:
        shapes = self._priors.free_shapes() + self._shapes[len(self._priors.names) :]
        return Unconstrained(self._priors, self._likelihood.latents, shapes)

    def _prior_positions(self, key: Array, random: np.random.Generator) -> np.ndarray:
        """Shape `(group, DRAWS, position)`."""
        space, rows = self._unconstrained, range(self._rows)
        own = [self._group(row)._priors.positions(group_key(key, row)) for row in rows]
        normals = random.normal(size=(self._rows, DRAWS, size_of(space.levels)))
        positions = np.concatenate([own, normals], axis=2)
        return self._centred(np.where(self._shared(space.shapes), positions[0], positions))

    def _centred(self, positions: np.ndarray) -> np.ndarray:
        """See `Unconstrained.centred`."""
        positions = positions.astype(float_type())
        if not self._likelihood.latents:
            return positions
        spaces = (self._group(row)._unconstrained for row in range(len(positions)))
        return np.stack(list(map(_centred, spaces, positions)))

    def _vectors(self, row: int, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """One group's unknowns at each position, and the log prior density there."""
        space, count = self._group(row)._unconstrained, len(positions)
        # Blocks of one length share a program.
        blocks = np.resize(positions, (-(-count // DRAWS), DRAWS, positions.shape[1]))
        parts = [jax.device_get(_vectors(space, x)) for x in blocks.astype(float_type())]
        return jax.tree.map(lambda *x: np.concatenate(x)[:count], *parts)

    def _derived(self, vectors: np.ndarray, *, slopes: bool = False) -> Any:
        return derived_quantities(self._likelihood, self._statement.derived, vectors, slopes=slopes)

    def _at_times(self, times: Sequence[Any]) -> "ModelProblem":
        """One group's series at other times, each its own, with no values."""
        observed = tuple(map(Observed._unseen_at, self._statement.observed, times))
        old = self._likelihood
        grid, series = retimed(old.series, observed, self._line, self._start)
        new = replace(old, series=series, times=grid.astype(float_type()))
        return self._with(_likelihood=new, _statement=replace(self._statement, observed=observed))

    @property
    def _start(self) -> float:
        """Of one group, or of groups that start together."""
        if not is_marked(self._statement.start):
            return self._line.start
        if is_marked(start := self._likelihood.start):
            raise InputError(
                f"The groups start apart. Name one, as in group={self._groups.tolist()[0]!r}."
            )
        return self._statement.start.values[abs(self._statement.start.values - start).argmin()]

    def _walked_on(
        self, vectors: np.ndarray, until: float, random: np.random.Generator
    ) -> tuple["ModelProblem", np.ndarray]:
        """One group's walks carried on to this time, with new steps in each of `vectors`."""
        values, latents = unpack(self._shapes, vectors), list(self._likelihood.latents)
        if not self._likelihood.walks:
            return self, vectors
        for index, walk in enumerate(latents):
            if not isinstance(walk, Walk):
                continue
            times = step_times(self._line.start, until, walk.every).astype(float_type())
            if (more := len(times) - len(walk.times)) > 0:
                levels = values[walk.levels]
                check_room("ahead", more, 8 * levels[:, 0].size)
                steps = random.normal(size=(len(levels), more, *levels.shape[2:])).cumsum(1)
                later = levels[:, -1:] * np.exp(steps.T * fill(walk.sd, values)).T
                values[walk.levels] = np.concatenate([levels, later], axis=1)
                latents[index] = replace(walk, times=times)
        shapes = tuple((name, x.shape[1:]) for name, x in values.items())
        longer = replace(self._likelihood, latents=tuple(latents), shapes=shapes)
        vectors = np.column_stack([x.reshape(len(x), -1) for x in values.values()])
        return self._with(_likelihood=longer), vectors

    def _simulate(self, vectors: np.ndarray, times: Any = None, **options: Any) -> Trajectory:
        """From the start, at these unknowns and these times of the model."""
        likelihood, start = self._likelihood, self._start
        times = likelihood.times[likelihood.times >= likelihood.start] if times is None else times
        options = dict(method=self._engine, times=np.maximum(times, start), start=start) | options
        runs = simulate(likelihood.model, *likelihood.arguments(vectors), **options)
        return runs if self._line.origin is None else runs._with(_date=str(self._line.origin))

    def _trajectory(self, path: Path, times: Any = None, since: Any = None) -> Trajectory:
        span = (self._line.start, self._likelihood.times) if times is None else (since, times)
        job = Job(None, *(np.asarray(x, float_type()) for x in span))  # type: ignore[arg-type]
        call = Call(self._engine, self._likelihood.model, job, self._line.origin, None)
        return call.trajectory(path)

    def _has_built_in_noise(self) -> bool:
        plain = (has_variance(one._noise, one._below) for one in self._statement.observed)
        return all(plain) and not self._engine.stochastic

    def _check_noise(self) -> None:
        """Refuse a likelihood that is not stated, or that float32 would get wrong."""
        for one in self._statement.observed:
            if one._noise is None:
                raise InputError(
                    f"A likelihood needs the noise of {one._name!r}. Give its Observed a `noise`, "
                    "such as jaxepi.Poisson()."
                )
            if one._noise.discrete:
                check_float32(one._values)

    def _refined(self, vectors: np.ndarray) -> "ModelProblem | None":
        """The problem to solve again, if any group's estimates need longer delays or more steps."""
        if (longer := self._with_longer_delays(vectors)) or self._likelihood.kalman is None:
            return longer
        values = self._likelihood.values(vectors if self._count else vectors[0])
        finer = judged(self._likelihood, values, True)[0]
        return None if finer is None else self._with(_likelihood=finer)

    def _with_longer_delays(self, vectors: np.ndarray) -> "ModelProblem | None":
        series = self._likelihood.series
        if not slots_in([x.reports and x.reports.delay for x in series]):
            return None
        for row in np.flatnonzero(np.isfinite(vectors).all(1)).tolist():
            values = unpack(self._shapes, vectors[row])
            named = self._likelihood.group(row).named(values) | values
            series = tuple(with_longer_delay(one, named) for one in series)
        if all(map(operator.is_, series, self._likelihood.series)):
            return None
        return self._with(_likelihood=replace(self._likelihood, series=series))

    def _check_known(self, call: str) -> None:
        if unknown := [name for name, _ in self._shapes if name not in self._carried]:
            named = {latent.levels: latent.name for latent in self._likelihood.latents}
            forms = " Weekdays take their 7 factors, and a walk's path is a Steps." * bool(named)
            raise InputError(
                f"{call} needs a value for {', '.join(named.get(x, x) for x in unknown)}"
                f".{forms} To estimate it, use jaxepi.fit or jaxepi.sample."
            )

    def _check_proper(self) -> None:
        for name, prior in self._priors.by_name().items():
            bounds = jax.tree.leaves((prior.lower, prior.upper)) if isinstance(prior, Flat) else ()
            if not all(np.isfinite(x).all() for x in bounds):
                raise InputError(
                    f"{name} needs a prior in place of Free, such as "
                    "numpyro.distributions.LogNormal, or else two finite bounds."
                )

    def _check_smooth(self) -> None:
        """Refuse what the solves of a fit would get wrong, as far as its start shows."""
        refuse_jumps(self._likelihood.model)
        if not (under_trace() or is_traced(self)):
            one = first_replicate(self._likelihood)
            if has_opaque_time(one.model, one.parameters):
                one.prepared(self._guess)


def as_problem(
    first: Model | ModelProblem, *rest: Any, start: Any, method: Any, default: str = "ode"
) -> ModelProblem:
    """What a method was called with: a problem, or the short form that states one."""
    if not isinstance(first, ModelProblem):
        parameters, initial, observed = rest
        method = default if method is None else method
        return ModelProblem(first, parameters, initial, observed, start, method)
    if any(x is not None for x in (*rest, start, method)):
        raise InputError(
            "A ModelProblem has its own parameters, initial counts, data, `start` and `method`. "
            "Give those to it, and leave them out here."
        )
    return first


def group_key(key: Array, row: int) -> Array:
    return jax.random.fold_in(key, 2**31 + row) if row else key


def by_series(draws: "xr.DataArray") -> "xr.Dataset":
    """A variable for each series, on their joint times."""
    import xarray as xr

    names = draws["series"].values
    series = {
        name: draws[..., names == name].swap_dims(observation="time").drop_vars("series")
        for name in dict.fromkeys(names.tolist())
    }
    return xr.Dataset(dict(zip(series, xr.align(*series.values(), join="outer"), strict=True)))


@jax.jit
def _centred(space: Unconstrained, positions: Array) -> Array:
    return jax.vmap(lambda position: space.centred(position))(positions)


@jax.jit
def _vectors(space: Unconstrained, positions: Array) -> tuple[Array, Array]:
    def one(position: Array) -> tuple[Array, Array]:
        values, density = space.with_prior(position)
        return jnp.concatenate([position[:0], *(x.ravel() for x in values.values())]), density

    return jax.vmap(one)(positions)
