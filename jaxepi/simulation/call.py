"""A call to simulate, checked and ready for an engine."""

import json
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxepi.data import calendar
from jaxepi.errors import InputError, check_count, check_names
from jaxepi.models.inputs import bind
from jaxepi.models.model import Model
from jaxepi.random.keys import as_key
from jaxepi.runtime.batching import (
    PerReplicate,
    map_marked,
    replicate_count,
)
from jaxepi.runtime.devices import Device, devices_for, is_accelerator
from jaxepi.runtime.sharding import run_sharded
from jaxepi.runtime.tracing import float_type
from jaxepi.simulation.chain.binomial import ChainBinomial
from jaxepi.simulation.chain.reed_frost import ReedFrost
from jaxepi.simulation.engine import Engine, check_engine, run_engine
from jaxepi.simulation.jump.engine import Gillespie
from jaxepi.simulation.ode.engine import ODE
from jaxepi.simulation.process import Job, Path, Trial
from jaxepi.simulation.sde.engine import SDE
from jaxepi.simulation.timing import as_count, as_time
from jaxepi.simulation.trajectories.trajectory import Trajectory

METHODS: dict[str, Callable[..., Engine]] = {
    "ode": ODE,
    "sde": SDE,
    "gillespie": Gillespie,
    "binomial": ChainBinomial,
    "reed-frost": ReedFrost,
}
_MOST_REPLICATES = 2**31 - 1


@dataclass(frozen=True)
class Call:
    """`count` is the number of replicates, or `None` for one run with no replicate axis."""

    engine: Engine
    model: Model
    job: Job
    origin: np.datetime64 | None
    count: int | None
    key: Any = None  # Only a random engine has these two.
    settings: Any = None

    @property
    def bytes_a_run(self) -> int:
        series = len(self.model.compartments) + len(self.model.flows)
        return series * math.prod(self.model._shape) * len(self.job.times) * float_type().itemsize

    @property
    def devices(self) -> list[Device]:
        return devices_for(self.count or 1)

    @property
    def accelerated(self) -> bool:
        return is_accelerator(self.devices[0])

    def fingerprint(self) -> Any:
        """What two processes must share for their replicates to belong together."""
        key = None if self.key is None else jax.random.key_data(self.key)
        return repr(self.engine), repr(self.model), self.job, key, self.settings

    def trajectory(self, path: Path, warnings: Iterable[str] = ()) -> Trajectory:
        return Trajectory(
            self.model,
            self.job.times,
            path,
            self.job.start,
            None if self.key is None else jax.random.key_data(self.key),
            None if self.origin is None else str(self.origin),
            json.dumps(dict(method=" ".join(repr(self.engine).split()))),
            tuple(dict.fromkeys(warnings)),
        )

    def run(self, index: np.ndarray | None = None) -> Path:
        """Run the replicates with these numbers, or all of them."""
        job = self.job
        if index is not None:
            job = map_marked(lambda rows: PerReplicate(rows[index]), job)
        elif self.count is not None:
            index = np.arange(self.count, dtype=np.int32)
        work: Any = job
        if self.engine.stochastic:
            numbers = np.int32(0) if index is None else PerReplicate(index)
            work = Trial(job, self.key, numbers, self.settings)
        elif index is not None and replicate_count(job) is None:
            first, *others = job.inputs.initial
            copies = PerReplicate(jnp.broadcast_to(first, (len(index), *first.shape)))
            work = job._replace(inputs=job.inputs._replace(initial=(copies, *others)))
        return run_sharded(run_engine, (self.engine._program(), self.model), work, self.count)


def checked_call(
    model: Model,
    parameters: Mapping[str, Any],
    initial: Mapping[str, Any],
    line: calendar.Timeline,
    method: str | Engine,
    replicates: Any,
    key: Any,
) -> Call:
    engine = engine_for(method)
    inputs = bind(model, parameters, initial, line.origin)
    job = Job(inputs, as_time(line.start), as_time(line.times))
    count = replicate_count(job)
    if replicates is not None:
        replicates = as_count(replicates)
        check_count("replicates", replicates)
        if replicates > _MOST_REPLICATES:
            raise InputError(
                f"`replicates` can be at most {_MOST_REPLICATES:,}. Use fewer, or make several "
                "calls with different keys."
            )
        if count not in (None, replicates):
            raise InputError(
                f"`replicates` is {replicates}, but the inputs have {count} replicates. Leave "
                "`replicates` out or, for several runs of each, repeat the rows with numpy.repeat."
            )
        count = int(replicates)
    key = as_key(key) if engine.stochastic else None
    settings = engine._prepare(model, job)
    engine._check_defaults(model, job)
    return Call(engine, model, job, line.origin, count, key, settings)


def engine_for(method: str | Engine) -> Engine:
    if isinstance(method, Engine):
        check_engine(method)
        return method
    if isinstance(method, type) and issubclass(method, Engine):
        prefix = "jaxepi." * method.__module__.startswith("jaxepi.")
        raise InputError(f"`method` is a class. Call it, as in {prefix}{method.__name__}().")
    check_names("method", [method], list(METHODS))
    return METHODS[method]()
