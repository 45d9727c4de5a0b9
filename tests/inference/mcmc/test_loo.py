import warnings

import numpy as np
import pytest
from numpyro.distributions import LogNormal
from scipy import special, stats

import jaxepi


@pytest.mark.medium
def test_leave_one_out_takes_a_count_that_no_unknown_moves():
    counts = [3, 5, 6, 11, 15, 19]
    seen = jaxepi.Observed(counts, prevalence="I", noise=jaxepi.Poisson())
    found = jaxepi.sample(jaxepi.sir(), dict(beta=LogNormal(), gamma=0.3), dict(S=760, I=3), seen)
    with warnings.catch_warnings(action="ignore"):
        import arviz

        each = arviz.loo(found.to_arviz(), pointwise=True)
    each = np.asarray(each.loo_i if hasattr(each, "loo_i") else each.elpd_i)
    betas = stats.lognorm(1).ppf(np.linspace(0, 1, 4001)[1:-1])
    ill = jaxepi.simulate(jaxepi.sir(), dict(beta=betas, gamma=0.3), dict(S=760, I=3), days=5)["I"]
    terms = stats.poisson.logpmf(counts, ill)
    whole = terms.sum(1, keepdims=True)
    exact = special.logsumexp(whole, 0) - special.logsumexp(whole - terms, 0)
    assert each[0] == pytest.approx(exact[0])
    np.testing.assert_allclose(each, exact, rtol=0.05)
