"""A model as a vector field, and a schedule of a user's own. Only public names are used."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxepi
from jaxepi import Flow, Model
from tests.random.goodness import RARE, fit_to_law

DECAY = Model(dict(recovery=Flow("I", "R", lambda t, x, p: p.gamma)), ["gamma"])


class Holiday(jaxepi.Schedule):
    """A rate that grows with time, and is zero for two days."""

    slope: float
    first: float

    def evaluate(self, t, piece):
        return jnp.where(piece == 1, 0, self.slope * t)

    def break_times(self):
        return self.first, self.first + 2


def staying(slope, first, day):
    return np.exp(-slope * (day**2 - (first + 2) ** 2 + first**2) / 2)


def left(slope, first, **options):
    rates = dict(gamma=Holiday(slope, first))
    return jaxepi.simulate(DECAY, rates, dict(I=100), times=[0, 6], **options)["I"][..., 1]


def test_a_users_schedule_is_solved_and_differentiated_exactly():
    exact = 100 * staying(0.1, 1.3, 6)
    assert Holiday(0.1, 1.3)([1, 2, 4]).tolist() == pytest.approx([0.1, 0, 0.4])
    np.testing.assert_allclose(left(0.1, 1.3), exact, rtol=1e-7)
    slopes = jax.grad(left, (0, 1))(0.1, 1.3)
    np.testing.assert_allclose(slopes, [exact * np.log(exact / 100) / 0.1, exact * 0.2], rtol=1e-6)


def test_a_users_schedule_drives_an_exact_random_engine():
    runs = left(0.1, 1.3, method="gillespie", replicates=4000)
    assert fit_to_law(runs, stats.binom(100, staying(0.1, 1.3, 6))) > RARE


def test_a_field_of_a_users_schedule_is_fitted():
    days = np.array([4.0, 5, 6])
    seen = jaxepi.Observed(100 * staying(0.1, 1.3, days), days, prevalence="I")
    rates = dict(gamma=Holiday(jaxepi.Free(0.3), 1.3))
    found = jaxepi.fit(DECAY, rates, dict(I=100), seen, start=0)
    assert found["gamma.slope"] == pytest.approx(0.1, rel=1e-6)


def test_the_vector_field_is_the_textbook_one():
    rates = dict(beta=jaxepi.Steps([5], [0.5, 0.1]), gamma=0.2)
    for day, beta in [(0, 0.5), (5, 0.1)]:
        found = jaxepi.sir().vector_field(day, dict(S=70, I=20, R=10), rates)
        assert found == pytest.approx(dict(S=-14 * beta, I=14 * beta - 4, R=4))


def test_diffrax_takes_the_vector_field_as_it_is():
    model = jaxepi.stratify(jaxepi.sir(), dict(age=["young", "old"]))
    rates = dict(beta=0.3, gamma=0.2, contacts=np.array([[2.0, 1], [0.5, 1]]))
    state = dict(S=jnp.array([500.0, 400]), I=jnp.array([3.0, 0]), R=jnp.zeros(2))
    control = diffrax.PIDController(1e-10, 1e-10)
    term = diffrax.ODETerm(model.vector_field)
    found = diffrax.diffeqsolve(
        term, diffrax.Tsit5(), 0, 20, None, state, rates, stepsize_controller=control
    )
    ours = jaxepi.simulate(model, rates, state, days=20)
    np.testing.assert_allclose(found.ys["I"][0], ours["I"][-1], rtol=1e-6)


def test_the_vector_field_names_a_missing_compartment():
    with pytest.raises(jaxepi.InputError, match="lacks R"):
        jaxepi.sir().vector_field(0, dict(S=9, I=1), dict(beta=1, gamma=1))
