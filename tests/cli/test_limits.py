"""What cannot fit is refused at once, and Ctrl-C ends what runs."""

import signal
import subprocess
import sys
import time

import diffrax
import numpy as np
import optax
import pytest
from numpyro.distributions import LogNormal

import jaxepi
from jaxepi import Free
from jaxepi.runtime import memory

SIR, START, MANY = jaxepi.sir(), dict(S=990, I=10), 10**10
SEEN = jaxepi.Observed([10, 14, 19], prevalence="I", noise=jaxepi.Poisson())
FREE, PRIOR = dict(beta=Free(1), gamma=0.2), dict(beta=LogNormal(), gamma=0.2)
MODEL = "sir --set beta=0.5 --set gamma=0.2 --initial S=990 --initial I=10"


@pytest.mark.parametrize(
    "call",
    [
        lambda: jaxepi.simulate(SIR, dict(beta=1, gamma=1), START, days=5e8),
        lambda: jaxepi.fit(SIR, FREE, START, SEEN, starts=MANY),
        lambda: jaxepi.sample(SIR, PRIOR, START, SEEN, draws=MANY),
        lambda: jaxepi.sample(SIR, PRIOR, START, SEEN, warmup=MANY),
        lambda: jaxepi.sample(SIR, PRIOR, START, SEEN, chains=MANY),
        lambda: jaxepi.estimate_r0(
            np.arange(20), method="growth", infectious_period=4, resamples=MANY
        ),
        lambda: jaxepi.sir(infectious_stages=MANY),
    ],
)
def test_what_would_not_fit_in_two_gigabytes_is_refused(call, monkeypatch):
    monkeypatch.setattr(memory, "available_bytes", lambda: 2e9)
    with pytest.raises(jaxepi.InputError, match="GB of memory"):
        call()


def test_a_cap_on_the_address_space_counts():
    code = "import resource; from jaxepi.runtime import memory; "
    code += (
        "resource.setrlimit(resource.RLIMIT_AS, (2 * 10**9,) * 2); print(memory.available_bytes())"
    )
    assert float(subprocess.check_output([sys.executable, "-c", code])) < 2e9


@pytest.mark.parametrize(
    "optimizer", [optax.lookahead(optax.adam(0.1), 3, 0.5), optax.contrib.dpsgd(0.1, 1.0, 1.0, 0)]
)
def test_an_optimiser_that_cannot_be_driven_is_named(optimizer):
    with pytest.raises(jaxepi.InputError, match="cannot be driven"):
        jaxepi.fit(SIR, FREE, START, SEEN, optimizer=optimizer)


def test_a_solver_that_cannot_be_driven_is_named():
    method = jaxepi.ODE(diffrax.EulerHeun(), step=0.5)
    with pytest.raises(jaxepi.InputError, match="cannot solve an ODE with EulerHeun"):
        jaxepi.simulate(SIR, dict(beta=1, gamma=1), START, days=1, method=method)


LONG_RUN = """
import jaxepi
jaxepi.configure(cache=False)
method = jaxepi.SDE(step=1e-6)
jaxepi.simulate(jaxepi.sir(), dict(beta=0.5, gamma=0.2), dict(S=990, I=10), days=900, method=method)
"""


@pytest.mark.slow
@pytest.mark.parametrize("wait", [3, 10], ids=["compiling", "running"])
@pytest.mark.parametrize(
    "words",
    [
        ["-m", "jaxepi", *f"simulate {MODEL} --method sde --step 1e-6 --days 900".split()],
        ["-c", LONG_RUN],
    ],
    ids=["command", "script"],
)
def test_ctrl_c_ends_a_run_of_minutes(words, wait):
    def as_on_a_terminal():
        signal.signal(signal.SIGINT, signal.SIG_DFL)

    with subprocess.Popen([sys.executable, *words], preexec_fn=as_on_a_terminal) as process:
        try:
            time.sleep(wait)
            process.send_signal(signal.SIGINT)
            assert process.wait(10) in (130, -signal.SIGINT)
        finally:
            process.kill()
