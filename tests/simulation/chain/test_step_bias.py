import numpy as np
import pytest

import jaxepi

STAGED, RATES = jaxepi.sir(infectious_stages=10), dict(beta=0.16, gamma=0.2)


def run(method, rates=RATES):
    return jaxepi.simulate(STAGED, rates, dict(S=1e6, I1=1000), days=150, method=method)


def test_the_default_step_warns_with_both_values_and_a_step_that_does():
    stepped = 0.16 * 10 / -np.expm1(-2)
    said = rf"from 0.8 to {stepped:.3g}. ChainBinomial\(step=0.025\)"
    with pytest.warns(jaxepi.JaxepiWarning, match=said):
        assert run("binomial")["R"][-1] > 7e5
    with pytest.warns(jaxepi.JaxepiWarning, match=said):
        assert run(jaxepi.ChainBinomial(step=None))["R"][-1] > 7e5
    assert run(jaxepi.ChainBinomial(step=0.025))["R"][-1] < 1e4


def test_a_step_that_was_chosen_or_changes_little_does_not_warn():
    assert run(jaxepi.ChainBinomial(step=1.0)).warnings == []
    assert run("binomial", dict(beta=0.02, gamma=0.01)).warnings == []
