"""`fit` under `jit`, `vmap` and `grad`, on a model that is a weighted regression."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxepi
from jaxepi import Flow, Free, Model, Observed

ARRIVALS = Model(dict(arrival=Flow(None, "A", lambda t, x, p: p.rate)), ["rate"])
DAYS, SEEN = np.array([1.0, 2, 4]), np.array([3.0, 5, 13])
BEST = DAYS @ SEEN / (DAYS @ DAYS)


def fitted(values, first=0.0, upper=np.inf, **options):
    seen, rates = Observed(values, DAYS, prevalence="A"), dict(rate=Free(1.0, upper=upper))
    return jaxepi.fit(ARRIVALS, rates, dict(A=first), seen, start=0, **options)


def test_under_jit_and_vmap_it_gives_the_estimate_and_the_loss():
    found = jax.jit(jax.vmap(lambda values: fitted(values, starts=2)))(np.array([SEEN, 2 * SEEN]))
    assert found.converged.all()
    np.testing.assert_allclose(found["rate"], [BEST, 2 * BEST], rtol=1e-5)
    np.testing.assert_allclose(found.loss[0], np.sum((SEEN - BEST * DAYS) ** 2), rtol=1e-8)


def test_its_derivatives_are_those_of_the_optimum_inside_and_on_a_bound():
    def ends(*given):
        found = fitted(*given)
        return jnp.array([found["rate"], found.loss])

    slopes = jax.jit(jax.jacrev(ends, (0, 1, 2)))
    in_data, in_first, in_bound = slopes(SEEN, 0.0, 9.0)
    np.testing.assert_allclose(in_data, [DAYS / 21, 2 * (SEEN - BEST * DAYS)], atol=1e-4)
    assert in_first[0] == pytest.approx(-DAYS.sum() / 21, rel=1e-4) and not in_bound.any()
    in_data, _, in_bound = slopes(SEEN, 0.0, 2.0)
    np.testing.assert_allclose(in_data[0], 0, atol=1e-12)
    np.testing.assert_allclose(in_bound, [1, -2 * DAYS @ (SEEN - 2 * DAYS)], rtol=1e-6)


@pytest.mark.slow
def test_a_value_that_a_rate_closes_over_moves_the_optimum():
    def estimate(scale):
        model = Model(dict(arrival=Flow(None, "A", lambda t, x, p: scale * p.rate)), ["rate"])
        seen = Observed(SEEN, DAYS, prevalence="A")
        return jaxepi.fit(model, dict(rate=Free(1.0)), {}, seen, start=0)["rate"]

    assert jax.grad(estimate)(2.0) == pytest.approx(-BEST / 4, rel=1e-4)


@pytest.mark.slow
def test_under_jit_a_prior_gives_the_conjugate_mode():
    from numpyro.distributions import Gamma

    def mode(counts):
        seen = Observed(counts, [1, 2], incidence="arrival", noise=jaxepi.Poisson())
        return jaxepi.fit(ARRIVALS, dict(rate=Gamma(3, 2)), {}, seen, start=0)["rate"]

    assert jax.jit(mode)(np.array([4.0, 6])) == pytest.approx((3 + 10 - 1) / (2 + 2), rel=1e-5)
