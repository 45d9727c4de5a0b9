"""`sample` under a random engine: where the chains start, and with how many particles."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxepi.errors import InputError, warn
from jaxepi.inference.mcmc.joint import Evaluated, Groups
from jaxepi.inference.particle import checks
from jaxepi.inference.particle.filtering import checked_particles
from jaxepi.inference.particle.parameters.iterated import PASSES, climbed
from jaxepi.inference.particle.parameters.metropolis import run_pmmh
from jaxepi.inference.particle.parameters.surface import surface_near
from jaxepi.inference.particle.parameters.target import Filters, Target
from jaxepi.inference.particle.recording import Recording, state_bytes
from jaxepi.inference.particle.result import one_step_ahead
from jaxepi.inference.problem.paths import Hidden, as_path
from jaxepi.inference.problem.setup import Setup
from jaxepi.inference.problem.unknowns import DRAWS, unpack
from jaxepi.runtime.batching import replicate_count
from jaxepi.runtime.blocks import Report
from jaxepi.runtime.devices import devices_for
from jaxepi.runtime.memory import check_room

SEARCH = PASSES // 2 + 1  # Units of progress before the chains.
_PILOTS = 48
_VARIANCE = 0.7  # About 1 is cheapest (Doucet et al. 2015), and the tails are noisier than the top.
_LANES, _MOST_PARTICLES = 128, 16_384


class Sampled(NamedTuple):
    positions: np.ndarray
    hidden: Hidden
    statistics: dict[str, np.ndarray]
    residuals: np.ndarray
    settings: dict[str, Any]


def check_suits(setup: Setup, sampler: str, metric: str | None, draws: int) -> None:
    if sampler != "nuts" or metric is not None:
        raise InputError(
            "A random engine has no gradient, and so has a sampler of its own. Leave out `sampler` "
            "and `metric`."
        )
    if replicate_count(setup.problem) is not None:
        raise InputError(
            "Under a random engine, sample takes one data set. Sample each group in turn, or "
            "declare the groups as strata of one model."
        )
    check_room("draws", draws, 4 * _path_bytes(setup))


def sampled(
    groups: Groups,
    before: Evaluated,
    particles: Any,
    shape: tuple[int, int, int],
    key: Array,
    random: np.random.Generator,
    report: Report,
) -> Sampled:
    """`shape` has the chains, the warm-up and the draws."""
    (chains, warmup, draws), setup = shape, groups.setup
    free = np.full(before.positions.shape[-1], np.inf)
    target = Target.of(setup, groups.joint.hierarchy, -free, free)
    filters = Filters(target, key, checked_particles(setup, particles))
    # Each chain searches from its own share of the priors' draws, so that they may end apart.
    shares = before.positions[0, np.resize(np.arange(DRAWS), (-(-DRAWS // chains), chains)).T]
    ends = climbed(filters, shares, SEARCH - 1, report=report)
    heights = filters(np.repeat(ends, 4, 0)).reshape(chains, -1)
    best = ends[np.argmax([checks.mean_likelihood(x)[0] for x in heights])]
    if not np.isfinite(heights).any():
        checks.explain_failure(setup, groups.vectors(0, best[None])[0][0], key, filters.particles)
    top = surface_near(filters, best, (-free, free), random)
    filters = _sized(filters, top.centre if top.settled else best, particles is None)
    check_room("particles", filters.particles, 2 * _path_bytes(setup) * len(devices_for()))
    report(1)
    starts = np.where(np.isfinite(heights).all(1)[:, None], ends, best)
    found, thinning = run_pmmh(filters, starts, top.centre, top.covariance, warmup, draws, report)
    point = jax.tree.map(lambda x: x.reshape(chains * draws, *x.shape[2:]), found.point)
    middle = groups.vectors(0, np.median(point.position, 0, keepdims=True))[0]
    setup.check_defaults(unpack(setup.shapes, middle[0]))
    key = jax.random.fold_in(key, next(filters.calls))
    records = (
        Recording(setup, middle.repeat(10, 0), key, filters.particles, 1, False).run()[1].records
    )
    checks.check_faults(setup, records)
    path = as_path(setup.problem, np.moveaxis(point.path, 2, 0))
    return Sampled(
        point.position,
        Hidden(setup.problem.times, path, point.memory),
        dict(lp=found.point.lp, acceptance_rate=found.accepted.sum(2) / thinning),
        one_step_ahead(setup, records)["residual"][None],
        dict(sampler="pmmh", particles=filters.particles, thinning=thinning, warmup=warmup),
    )


def _sized(filters: Filters, position: np.ndarray, free: bool) -> Filters:
    """With the particles that give an estimate the right variance, or else a warning."""
    for _ in range(3):
        variance, count = (
            checks.variance_of(filters(np.tile(position, (_PILOTS, 1)))),
            filters.particles,
        )
        if not free or count == _MOST_PARTICLES:
            break
        wanted = count * min(variance / _VARIANCE, 8)
        wanted = int(np.clip(np.ceil(wanted / _LANES) * _LANES, _LANES, _MOST_PARTICLES))
        filters = filters.with_particles(wanted)
        if wanted <= 2 * count:
            variance *= count / wanted
            break
    if variance > checks.MOST_VARIANCE:
        warn(f"The chains will stick. {checks.too_few(count, variance)}")
    return filters


def _path_bytes(setup: Setup) -> int:
    return state_bytes(setup) * len(setup.problem.times)
