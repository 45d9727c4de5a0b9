"""The likelihood of each count given the past, when cases come from a branching process.

The latent and infectious people are hidden. A Kalman filter tracks their mean and covariance,
which follow linear equations exactly while susceptibles are plentiful, and each count is scored by
the negative binomial with the predicted mean and variance. Every function works elementwise on a
bank of filters, one for each candidate R0 and level of reporting noise.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxepi.random.densities import rough_negative_binomial
from jaxepi.runtime.tracing import computed_once

_ORDER = 8  # Of the Taylor series that advances the moments.
_LONGEST_STEP = 1.2  # In units of the fastest rate.
_OVERFLOWED = -1e12  # The score of a filter whose R0 is so far off that its moments overflow.
_FEWEST_HIDDEN = 1e-3  # So that a case after a long silence is surprising, but possible.

Moments = dict[str, Array]
"""Means under `e` (latent), `i` (infectious) and `c` (new cases); covariances under two letters."""


class Process(NamedTuple):
    """What is taken as known. Rates are per day, and `onset` is `None` if nobody is latent.

    `spread` is the infectious period's variance over its squared mean. It scales the noise of
    recoveries, which gives the number that a case infects its true variance. `heterogeneity` is
    that of people's infectiousness, likewise. With it, `i` counts people by their infectiousness.
    """

    recovery: Any
    onset: Any
    spacing: Any
    population: Any
    spread: Any = 1.0
    heterogeneity: Any = 0.0

    def growth_rate(self, r0: Any) -> Any:
        if self.onset is None:
            return self.recovery * (r0 - 1)
        rates, product = self.onset + self.recovery, self.onset * self.recovery
        return ((rates**2 + 4 * product * (r0 - 1)) ** 0.5 - rates) / 2

    def r0(self, growth_rate: Any) -> Any:
        latent = 1.0 if self.onset is None else 1 + growth_rate / self.onset
        return latent * (1 + growth_rate / self.recovery)


class Belief(NamedTuple):
    """The hidden people just after a count, and the cases so far."""

    hidden: Moments
    cases: Array


def first_belief(process: Process, r0: Array, noise: Array, fresh: Array, count: Array) -> Belief:
    """The belief after the first count.

    Where `fresh`, those cases are the seeds and nobody else is infected. Elsewhere the outbreak is
    already under way, and the count gives only a rough idea of its size.
    """
    rate = process.growth_rate(r0)
    growth = jnp.where(jnp.abs(rate) < 1e-9, 1e-9, rate)
    per_day = count * growth / -jnp.expm1(-growth * process.spacing)
    infectious = per_day / jnp.maximum(rate + process.recovery, process.recovery / 2)
    misreported = jnp.where(noise > 0, count + noise * count**2, 0)
    hidden = dict(
        i=jnp.where(fresh, count, infectious),
        ii=jnp.where(fresh, misreported, infectious**2 + infectious),
    )
    hidden["ii"] += process.heterogeneity * hidden["i"]
    if process.onset is not None:
        latent = jnp.where(fresh, 0, per_day / process.onset)
        hidden |= dict(e=latent, ee=latent**2 + latent, ei=latent * infectious / 2)
    return Belief(hidden, jnp.full_like(r0, count))


def observe(
    process: Process, belief: Belief, r0: Array, noise: Array, count: Array
) -> tuple[Belief, Array]:
    """The belief after one more count, and its log probability, short of a term in `count` alone.

    A report has variance `m + noise * m**2` about the true count m, or is exact if `noise` is 0.
    A count of NaN only moves the belief on.
    """
    # XLA vectorises a loop over one long axis three times better than over two short ones.
    shape, bank = r0.shape, (belief, r0, noise, process.heterogeneity)
    belief, r0, noise, varied = jax.tree.map(lambda x: jnp.broadcast_to(x, shape).ravel(), bank)
    process = process._replace(heterogeneity=varied)
    return jax.tree.map(lambda x: x.reshape(shape), _observe(process, belief, r0, noise, count))


def _observe(
    process: Process, belief: Belief, r0: Array, noise: Array, count: Array
) -> tuple[Belief, Array]:
    m = predict(process, belief, r0)
    mean = jnp.maximum(m["c"], 1e-12)
    variance = m["cc"] + jnp.where(noise > 0, mean + noise * (mean**2 + m["cc"]), 0)
    variance = jnp.maximum(variance, mean * (1 + 1e-9))
    seen = ~jnp.isnan(count)
    count = jnp.where(seen, count, 0)
    precision, size = computed_once((seen / variance, mean**2 / (variance - mean)))
    surprise = (count - mean) * precision

    stages = [name for name in belief.hidden if len(name) == 1]
    hidden = {x: jnp.maximum(m[x] + m[x + "c"] * surprise, _FEWEST_HIDDEN) for x in stages}
    # Under noise or superspreading the variance must follow the mean, as a gamma's does. Otherwise
    # a filter whose R0 is too high is pulled down to the counts, and still explains anything.
    moved = sum(hidden.values()) / jnp.maximum(sum(m[x] for x in stages), _FEWEST_HIDDEN)
    proportional = noise * (mean**2 + m["cc"]) * precision
    loose = (noise > 0) | (process.heterogeneity > 0)
    scale = computed_once(jnp.where(loose, moved * (1 + proportional * (moved - 1)), 1))
    for name in belief.hidden:
        if len(name) == 2:
            left = scale * (m[name] - m[name[0] + "c"] * m[name[1] + "c"] * precision)
            hidden[name] = jnp.maximum(left, 0) if name[0] == name[1] else left
    cases = belief.cases + mean + m["cc"] * surprise
    score = jnp.fmax(rough_negative_binomial(count, mean, size), _OVERFLOWED)
    return Belief(hidden, cases), jnp.where(seen, score, 0)


def predict(process: Process, belief: Belief, r0: Array) -> Moments:
    """The joint moments of the hidden people and the new cases, one row later."""
    rate = process.growth_rate(jnp.max(r0))
    if process.onset is None:
        fastest = jnp.maximum(rate, process.recovery)
    else:
        fastest = process.onset + process.recovery + jnp.maximum(rate, 0)
    steps = jnp.ceil(fastest * process.spacing / _LONGEST_STEP).astype(jnp.int32)
    step, beta = process.spacing / steps, r0 * process.recovery

    def advance(_: Array, start: Moments) -> Moments:
        infected = belief.cases + start["c"] + start.get("e", 0)
        by_midstep = infected + beta * start["i"] * step / 2 * (1 - infected / process.population)
        contact = beta * jnp.clip(1 - by_midstep / process.population, 0, 1)

        def horner(term: Array, inner: Moments) -> Moments:
            slopes = _slopes(process, contact, inner)
            return {name: start[name] + step / (_ORDER - term) * slopes[name] for name in start}

        return lax.fori_loop(0, _ORDER, horner, start)

    new = ["c", "cc", *(name + "c" for name in belief.hidden if len(name) == 1)]
    return lax.fori_loop(0, steps, advance, belief.hidden | dict.fromkeys(new, jnp.zeros_like(r0)))


def _slopes(process: Process, beta: Array, m: Moments) -> Moments:
    gamma, sigma, squared = process.recovery, process.onset, 1 + process.heterogeneity
    infections, recoveries = beta * m["i"], gamma * m["i"]
    if sigma is None:
        return dict(
            i=infections - recoveries,
            c=infections,
            ii=2 * (beta - gamma) * m["ii"] + squared * (infections + process.spread * recoveries),
            ic=(beta - gamma) * m["ic"] + beta * m["ii"] + infections,
            cc=2 * beta * m["ic"] + infections,
        )
    onsets = sigma * m["e"]
    return dict(
        e=infections - onsets,
        i=onsets - recoveries,
        c=onsets,
        ee=2 * (beta * m["ei"] - sigma * m["ee"]) + infections + onsets,
        ei=beta * m["ii"] + sigma * m["ee"] - (sigma + gamma) * m["ei"] - onsets,
        ii=2 * (sigma * m["ei"] - gamma * m["ii"])
        + squared * (onsets + process.spread * recoveries),
        ec=beta * m["ic"] + sigma * (m["ee"] - m["ec"]) - onsets,
        ic=sigma * (m["ec"] + m["ei"]) - gamma * m["ic"] + onsets,
        cc=2 * sigma * m["ec"] + onsets,
    )


def pooled(belief: Belief, weights: Array) -> Belief:
    """One belief with the moments of a mixture over the last axis."""
    mean = jax.tree.map(lambda x: jnp.sum(weights * x, -1), belief)
    apart = {name: belief.hidden[name] - x[..., None] for name, x in mean.hidden.items()}
    between = {
        name: mean.hidden[name] + jnp.sum(weights * apart[name[0]] * apart[name[1]], -1)
        for name in belief.hidden
        if len(name) == 2
    }
    return Belief(mean.hidden | between, mean.cases)
