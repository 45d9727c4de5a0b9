"""`sample` for a stochastic model: where the chains start, and with how many particles."""

import jax
import numpy as np

from jaxepi.errors import InputError, warn
from jaxepi.inference.mcmc.samplers import Sampled, Sampler, Sampling
from jaxepi.inference.particle import checks
from jaxepi.inference.particle.parameters.iterated import PASSES, climbed
from jaxepi.inference.particle.parameters.metropolis import run_pmmh
from jaxepi.inference.particle.parameters.surface import surface_near
from jaxepi.inference.particle.parameters.target import Filters, Target
from jaxepi.inference.particle.recording import Recording, checked_particles, state_bytes
from jaxepi.inference.particle.result import one_step_ahead
from jaxepi.inference.problem.model_problem import ModelProblem
from jaxepi.inference.problem.predictive import Hidden, as_path
from jaxepi.inference.problem.unknowns import DRAWS, unpack
from jaxepi.runtime.blocks import Report, progress_bar
from jaxepi.runtime.devices import devices_for
from jaxepi.runtime.memory import check_room

_SEARCH = PASSES // 2 + 1  # Units of progress before the chains.
_PILOTS = 48
_VARIANCE = 0.7  # About 1 is cheapest (Doucet et al. 2015), and the tails are noisier than the top.
_LANES, _MOST_PARTICLES = 128, 16_384


class PMMH(Sampler):
    """Particle marginal Metropolis-Hastings (Andrieu et al. 2010)."""

    particles: int | None

    def check(self, problem: ModelProblem) -> None:
        if not problem._engine.stochastic:
            raise InputError("PMMH is for a stochastic model. Add method='binomial', or use NUTS.")
        if problem._count is not None:
            raise InputError(
                "PMMH takes one data set, and groups need another algorithm, which filters them "
                "together. Sample each group in turn, or declare the groups as strata of one model."
            )
        checked_particles(problem, self.particles)

    def _sample(self, run: Sampling) -> Sampled:
        check_room("draws", run.chains * run.draws, 4 * _path_bytes(run.problem))
        with progress_bar("Sampling", _SEARCH + run.warmup + run.draws, run.progress) as advance:
            return _sampled(run, self.particles, advance)


def _sampled(run: Sampling, particles: int | None, report: Report) -> Sampled:
    problem, key, (chains, warmup, draws) = (
        run.problem,
        run.key,
        (run.chains, run.warmup, run.draws),
    )
    free = np.full(run.prior.positions.shape[-1], np.inf)
    target = Target.of(problem, problem._unconstrained, -free, free)
    filters = Filters(target, key, checked_particles(problem, particles))
    # Each chain searches from its own share of the priors' draws, so that they may end apart.
    shares = run.prior.positions[0, np.resize(np.arange(DRAWS), (-(-DRAWS // chains), chains)).T]
    ends = climbed(filters, shares, _SEARCH - 1, report=report)
    heights = filters(np.repeat(ends, 4, 0)).reshape(chains, -1)
    best = ends[np.argmax([checks.mean_likelihood(x)[0] for x in heights])]
    if not np.isfinite(heights).any():
        checks.explain_failure(
            problem, problem._vectors(0, best[None])[0][0], key, filters.particles
        )
    top = surface_near(filters, best, (-free, free), run.random)
    filters = _sized(filters, top.centre if top.settled else best, particles is None)
    check_room("particles", filters.particles, 2 * _path_bytes(problem) * len(devices_for()))
    report(1)
    starts = np.where(np.isfinite(heights).all(1)[:, None], ends, best)
    found, thinning = run_pmmh(filters, starts, top.centre, top.covariance, warmup, draws, report)
    point = jax.tree.map(lambda x: x.reshape(chains * draws, *x.shape[2:]), found.point)
    middle = problem._vectors(0, np.median(point.position, 0, keepdims=True))[0]
    problem._likelihood.check_defaults(unpack(problem._shapes, middle[0]))
    key = jax.random.fold_in(key, next(filters.calls))
    records = (
        Recording(problem, middle.repeat(10, 0), key, filters.particles, 1, False).run()[1].records
    )
    checks.check_faults(problem, records)
    path = as_path(problem._likelihood, np.moveaxis(point.path, 2, 0))
    hidden = Hidden(problem._likelihood.times, problem._line.origin, path, point.memory)
    return Sampled(
        run.evaluated(point.position[None], hidden),
        dict(lp=found.point.lp, acceptance_rate=found.accepted.sum(2) / thinning),
        dict(sampler="pmmh", particles=filters.particles, thinning=thinning, warmup=warmup),
        hidden,
        one_step_ahead(problem, records)["residual"][None],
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


def _path_bytes(problem: ModelProblem) -> int:
    return state_bytes(problem) * len(problem._likelihood.times)
