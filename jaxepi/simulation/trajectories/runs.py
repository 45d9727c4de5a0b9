"""Simulated series: reading, selecting, saving and plotting them.

A saved trajectory keeps its model's names and structure, but no code.
"""

import dataclasses
import json
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxepi.data import calendar
from jaxepi.errors import InputError, SimulationError, unknown_name
from jaxepi.models.dynamics import sum_of
from jaxepi.models.flows import Flow
from jaxepi.models.model import Model
from jaxepi.models.roles import roles
from jaxepi.models.triggers import NEVER
from jaxepi.plotting import plots
from jaxepi.random.streams import seed_of_words
from jaxepi.results.base import Saveable, plain
from jaxepi.runtime.devices import is_accelerator
from jaxepi.runtime.tracing import is_traced
from jaxepi.simulation import status
from jaxepi.simulation.process import Path
from jaxepi.simulation.switching import Switches

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from matplotlib.figure import Figure

Roles = tuple[Sequence[str], Sequence[str]]
_SWITCHES = "switches."


class _Series(Mapping[str, Array]):
    """Arrays by name, where a misspelt name gets a clear error."""

    def __init__(self, model: Model, kind: str, arrays: Iterable[Array]) -> None:
        names = model.flows if kind == "flow" else model.compartments
        self._model, self._kind, self._arrays = model, kind, dict(zip(names, arrays, strict=True))

    def __getitem__(self, name: str) -> Array:
        if name not in self:
            raise unknown_name(self._kind, name, self._arrays)
        return sum_of(self._arrays[part] for part in self._model._parts([name]))

    def __contains__(self, name: object) -> bool:
        return isinstance(name, str) and self._model._parts([name])[0] in self._arrays

    def __iter__(self) -> Any:
        return iter(self._arrays)

    def __len__(self) -> int:
        return len(self._arrays)

    def __repr__(self) -> str:
        return repr(self._arrays)


class Runs(eqx.Module, Saveable):
    """A `Trajectory` without its summaries, which are built on this."""

    model: Model
    times: Float[Array, " time"]
    _path: Path
    _start: Any
    _key: Any
    _date: str | None = eqx.field(static=True)
    _settings: str = eqx.field(static=True)
    _warnings: tuple[str, ...] = eqx.field(static=True)

    def __getitem__(self, name: str) -> Float[Array, "..."]:
        return _Series(self.model, "compartment", self._path.counts)[name]

    @property
    def incidence(self) -> Mapping[str, Float[Array, "..."]]:
        """The people who passed along each flow since the time before, or since the start."""
        return _Series(self.model, "flow", self._path.incidence)

    @property
    def cumulative(self) -> Mapping[str, Float[Array, "..."]]:
        """The people who passed along each flow since the start."""
        axis = self._path.status.ndim
        return _Series(self.model, "flow", (x.cumsum(axis) for x in self._path.incidence))

    @property
    def switches(self) -> dict[str, Float[Array, "*replicate switch"]]:
        """For each `Triggered` parameter, the days on which it switched on, off, on and so on.

        Runs with fewer switches end in NaN. A trigger within another has a name such as
        `beta.after`. Under `jit`, `vmap` or `grad` the last axis is `max_switches` long.
        """
        switches = {}
        for name, times in self._path.switches.times.items():
            if not is_traced(times):
                times = times[..., : (np.asarray(times) < NEVER).sum(-1).max(initial=1)]
            switches[name] = jnp.where(times < NEVER, times, jnp.nan)
        return switches

    @property
    def dates(self) -> np.ndarray | None:
        """The output times as dates, if dates were given."""
        return None if self._origin is None else self._labels()

    @property
    def ok(self) -> Bool[Array, "*replicate"]:
        """Whether each run succeeded. Under `jit`, `vmap` or `grad`, this replaces an error."""
        return self._path.status == status.OK

    @property
    def settings(self) -> dict[str, Any]:
        """The method and the start that gave these runs, with the seed if they are random."""
        start = calendar.as_given(self._timeline().start, self._origin)
        found: dict[str, Any] = dict(model=self.model.name, start=start)
        if self._key is not None:
            found["seed"] = seed_of_words(self._key)
        return plain(found) | json.loads(self._settings)

    @property
    def warnings(self) -> list[str]:
        """The warnings that came with these runs."""
        return list(self._warnings)

    def failures(self, limit: int | None = None) -> dict[int, str]:
        """The cause and the fix for each failed replicate, or for the first `limit`."""
        codes, reached = np.ravel(self._path.status), np.ravel(self._path.reached)
        return {
            int(i): status.explain(int(codes[i]), self.model, reached[i], self._origin)
            for i in np.flatnonzero(codes)[:limit]
        }

    def select(self, which: Callable[[Self], Any] | Any) -> Self:
        """Some of the replicates, numbered afresh.

        Args:
            which: A JAX function that takes one run and says whether to keep it, such as
                `lambda run: run["I"][10] > 0`; or a mask, an index, indices or a slice.
        """
        if self._path.status.ndim != 1:
            raise InputError(
                "Only runs with one replicate axis can be selected. Give `replicates`."
            )
        if callable(which):
            which = self._passing("The condition", which)
        rows = np.arange(len(self._path.status))
        try:
            rows = rows[which if isinstance(which, slice) else np.asarray(which)]
        except IndexError as error:
            raise InputError(
                f"`which` must be a mask or indices for {len(rows)} replicates: {error}."
            ) from None
        return self._with(_path=jax.tree.map(lambda x: x[rows], self._path))

    def to_xarray(self) -> "xr.Dataset":
        """A variable for each compartment and for each flow's incidence, on named dimensions."""
        lead, path = self._replicate_dims(), self._path
        switches = {
            f"{_SWITCHES}{name}": ((*lead, f"{name}.switch"), np.asarray(times))
            for name, times in self.switches.items()
        }
        return (
            self._series()
            .assign_coords(switches)
            .assign_coords(
                run_ok=(lead, np.asarray(self.ok)),
                run_status=(lead, np.asarray(path.status)),
                run_reached=(lead, np.asarray(path.reached)),
                model_time=("time", self._days()),
            )
            .assign_attrs(
                model=self.model.name,
                declaration=_model_as_json(self.model),
                origin=self._date or "",
                start=self._timeline().start,
                settings=json.dumps(self.settings),
                warnings=json.dumps(self.warnings),
            )
        )

    @classmethod
    def _from_xarray(cls, data: "xr.Dataset") -> Self:
        model = _model_from_json(data.attrs["declaration"])
        path: Any = (
            tuple(data[name].values for name in model.compartments),
            tuple(data[name].values for name in model.flows),
            data["run_status"].values,
            data["run_reached"].values,
        )
        times: Any = {
            str(name).removeprefix(_SWITCHES): np.nan_to_num(x.values, nan=NEVER)
            for name, x in data.coords.items()
            if str(name).startswith(_SWITCHES)
        }
        return cls(
            model,
            data["model_time"].values,  # type: ignore[arg-type]
            Path(*path)._replace(switches=Switches({}, times)),
            data.attrs["start"],
            None,
            data.attrs["origin"] or None,
            data.attrs["settings"],
            tuple(json.loads(data.attrs["warnings"])),
        )

    def _stored_in(self, data: "xr.Dataset", name: str) -> "xr.Dataset":
        """Another result's data set, with these runs in it under a name."""
        own = self.to_xarray()
        own = own.rename({old: f"{name}.{old}" for old in {*own.variables, *own.dims}})
        attrs = {f"{name}.{old}": value for old, value in own.attrs.items()}
        return data.merge(own).assign_attrs(attrs)

    @classmethod
    def _stored(cls, data: "xr.Dataset", name: str) -> Self | None:
        def inside(names: Any) -> dict[str, str]:
            return {x: x.removeprefix(f"{name}.") for x in names if x.startswith(f"{name}.")}

        if not (attrs := {new: data.attrs[old] for old, new in inside(data.attrs).items()}):
            return None
        own = data[list(inside(data.data_vars))]
        own = own.drop_vars(set(own.coords) - set(inside(own.coords))).copy(deep=True)
        return cls._from_xarray(own.rename(inside({*own.variables, *own.dims})).assign_attrs(attrs))

    def table(self) -> "pd.DataFrame":
        """A row for each replicate, time and stratum; a column for each compartment and flow."""
        order = [*self._replicate_dims(), "time", *self.model.strata]
        return self._series().to_dataframe(order).reset_index()

    def plot(self, names: str | Sequence[str] | None = None, *, level: float = 0.95) -> "Figure":
        """Plot compartments, or flows' incidence, summed over strata.

        Replicates are drawn as their median and an equal-tailed band at `level`, over a few of
        the runs themselves.
        """
        return plots("trajectory").trajectory(self, names, level)

    def __repr__(self) -> str:
        shape = self._path.status.shape
        text = f"Trajectory of {self.model.name}: {' × '.join(map(str, shape)) or 1} run(s)"
        if not is_traced(self):
            first, last = (calendar.label(time) for time in self._labels()[[0, -1]])
            text += f" at {self.times.shape[-1]} times from {first} to {last}"
            if failed := np.count_nonzero(self._path.status):
                text += f"; {failed} failed"
        return (
            f"{text}\n  compartments: {', '.join(self.model.compartments)}"
            f"\n  flows: {', '.join(self.model.flows)}"
        )

    @property
    def _origin(self) -> np.datetime64 | None:
        return None if self._date is None else np.datetime64(self._date, "s")

    def _timeline(self) -> calendar.Timeline:
        return calendar.Timeline(self._days(), float(np.ravel(self._start)[0]), self._origin)

    def _with(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)

    def _check_finished(self, first: int = 0) -> None:
        """Before a summary. `first` is the number of the first of these replicates."""
        for index, cause in self.failures(1).items():
            raise SimulationError(
                f"Replicate {first + index} failed. Runs that fail are often the largest, so a "
                f"summary of the others would be biased. {cause}"
            )

    def _totals(self, name: str) -> np.ndarray | Array:
        """A compartment or a flow's incidence, summed over strata, shape `(run, time)`.

        It is a NumPy array, unless the runs are on an accelerator.
        """
        values: Any = self.incidence[name] if name in self.incidence else self[name]
        strata = len(self.model.strata)
        if not (isinstance(values, Array) and any(map(is_accelerator, values.devices()))):
            values = np.asarray(values)
        values = values.sum(tuple(range(-strata, 0))) if strata else values
        return values.reshape(self._path.status.size, self.times.shape[-1])

    def _for_each(self, what: str, function: Callable[[Self], Any]) -> np.ndarray:
        """A user's function of one run, for every replicate."""
        try:
            found = jax.vmap(lambda path: jnp.asarray(function(self._with(_path=path))))(self._path)
        except (jax.errors.JAXTypeError, TypeError) as error:
            raise InputError(
                f"{what} must be a JAX function of one run that gives a number or an array: "
                f"{str(error).splitlines()[0]} Use jax.numpy in place of NumPy, and & and | in "
                "place of `and` and `or`."
            ) from error
        return np.asarray(found)

    def _passing(self, what: str, condition: Callable[[Self], Any]) -> np.ndarray:
        mask = self._for_each(what, condition)
        if mask.dtype != bool or mask.ndim != 1:
            raise InputError(
                f"{what} must give True or False for one run, as `lambda run: run['I'][10] > 0` "
                f"does, not {mask.dtype} of shape {mask.shape[1:]}."
            )
        return mask & np.asarray(self.ok)

    def _series(self) -> "xr.Dataset":
        import xarray as xr

        lead = self._replicate_dims()
        dims = (*lead, "time", *self.model.strata)
        data: dict[str, Any] = {
            name: (dims, np.asarray(self[name]), dict(kind="compartment"))
            for name in self.model.compartments
        }
        for name, values in self.incidence.items():
            data[name] = (dims, np.asarray(values), dict(kind="incidence"))
        if taken := set(data) & set(dims):
            raise InputError(f"{taken.pop()!r} names both a series and an axis. Rename the series.")
        coords: dict[str, Any] = dict(zip(lead, map(np.arange, self.ok.shape), strict=True))
        coords |= dict(time=self._labels())
        coords |= {axis: list(labels) for axis, labels in self.model.strata.items()}
        return xr.Dataset(data, coords)

    def _days(self) -> np.ndarray:
        # An outer `vmap` repeats the times for each of its rows.
        return np.reshape(np.asarray(self.times), (-1, self.times.shape[-1]))[0]

    def _labels(self) -> np.ndarray:
        return calendar.as_given(self._days(), self._origin)

    def _replicate_dims(self) -> tuple[str, ...]:
        count = self._path.status.ndim
        return (*(f"batch_{i}" for i in range(count - 1)), "replicate")[:count]


@dataclass(eq=False)
class _MissingRate:
    roles: Roles
    declared: bool = False

    def __call__(self, t: Any, x: Any, p: Any) -> float:
        if self.declared:
            raise InputError(
                "This model came from a saved result, and rate functions are not saved. Use the "
                "original model."
            )
        return 0.0


def infection_roles(model: Model) -> Roles:
    """The infectious and the infected compartments, or none if the model has no infection."""
    if isinstance(rate := next(iter(model.flows.values())).rate, _MissingRate):
        return rate.roles
    try:
        return roles(model).infectious, roles(model).infected
    except InputError:
        return (), ()


def _model_as_json(model: Model) -> str:
    return json.dumps(
        dict(
            flows={name: [f.source, f.target, f.new_infection] for name, f in model.flows.items()},
            parameters=dict(model._axes),
            compartments=model.compartments,
            strata=dict(model.strata),
            outside=model.outside,
            name=model.name,
            roles=infection_roles(model),
        )
        | (dict(wholes=model._wholes) if model._wholes else {})
    )


def _model_from_json(description: str) -> Model:
    parts = json.loads(description)
    rate = _MissingRate(parts.pop("roles"))
    flows = {
        name: Flow(source, target, rate, new_infection=infects)
        for name, (source, target, infects) in parts.pop("flows").items()
    }
    wholes = {name: tuple(stages) for name, stages in parts.pop("wholes", {}).items()}
    model = Model(flows, **parts)._with(_wholes=wholes)
    rate.declared = True
    return model
