import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxepi
from jaxepi import Flow, Model
from jaxepi.models.notation.symbols import name, written
from tests.analysis.declared import MALARIA
from tests.models.test_catalogue import EVERY_OPTION, field


def evaluated(model, names):
    """Run the printed equations as Python, last line first since that defines N."""
    names = {f: getattr(np, f) for f in ("exp", "log", "sqrt", "cos", "where", "sum")} | names
    names |= dict(max=np.maximum, t=0.0)
    for line in reversed(model.equations().splitlines()):
        left, right = line.split(" = ")
        names[left.strip()] = eval(right, {}, names)
    return [names[f"d{compartment}/dt"] for compartment in model.compartments]


def with_rate(rate, **options):
    return Model(dict(loss=Flow("X", None, rate)), **dict(parameters=("a", "b")) | options)


def test_sir_reads_as_in_a_textbook():
    assert jaxepi.sir().equations().splitlines() == [
        "dS/dt = -beta * I * S / N",
        "dI/dt = beta * I * S / N - gamma * I",
        "dR/dt = gamma * I",
        "    N = S + I + R",
    ]
    latex = jaxepi.sir()._repr_latex_()
    assert r"\frac{dI}{dt} &= \frac{\beta\,I\,S}{N} - \gamma\,I \\" in latex
    assert latex.startswith("$$\\begin{aligned}") and latex.endswith("\\end{aligned}$$")


@pytest.mark.parametrize(
    "model",
    [
        jaxepi.seir(latent_stages=2, infectious_stages=3, **EVERY_OPTION),
        jaxepi.influenza(),
        jaxepi.smallpox(),
        MALARIA,
        jaxepi.stratify(jaxepi.sir(vital_dynamics=True), dict(age=[1, 2, 3]), varying=["beta"]),
        with_rate(lambda t, x, p: jnp.where(x.X > 0.5, p.a, jnp.maximum(p.b, 0.4)) * jnp.cos(t)),
        with_rate(lambda t, x, p: jax.nn.relu(p.a) * jnp.expm1(p.b) / jnp.sqrt(x.N)),
        with_rate(
            lambda t, x, p: p.a @ x.X / x.N.sum() + p.b[1],
            parameters=dict(a=("age", "age"), b=(4,)),
            strata=dict(age=[1, 2]),
        ),
    ],
    ids=lambda model: model.name,
)
def test_the_printed_equations_compute_what_the_model_does(model):
    random = np.random.default_rng(0)
    values = {p: random.uniform(0.1, 0.9, model._parameter_shape(p)) for p in model.parameters}
    state = {name: random.uniform(0.1, 0.9, model._shape) for name in model.compartments}
    np.testing.assert_allclose(evaluated(model, values | state), field(model, state, values))


FORMULAS = st.recursive(
    st.sampled_from(["p.a", "p.b", "x.X", "(p.a * -2.5)", "(1 - p.b)"]),
    lambda inner: (
        st.builds("({} {} {})".format, inner, st.sampled_from("+-*/"), inner)
        | st.builds(str.format, st.sampled_from(["(-{})", "({}**2)", "({}**-1)", "(2**{})"]), inner)
    ),
    max_leaves=8,
)


@given(st.lists(FORMULAS, min_size=3, max_size=3))
def test_brackets_and_signs_survive_in_any_arithmetic(formulas):
    point = dict(a=np.float64(0.7), b=np.float64(0.2), X=np.float64(1.3))
    for formula in formulas:
        model = with_rate(eval(f"lambda t, x, p: {formula}"))
        with np.errstate(all="ignore"):
            expected = -eval(formula.replace("p.", "").replace("x.", ""), {}, point) * 1.3
            if abs(expected) < 1e9:
                assert evaluated(model, point)[0] == pytest.approx(expected)


def test_a_rate_with_no_short_formula_is_a_function_of_what_it_reads():
    table = with_rate(lambda t, x, p: p.b * jnp.interp(x.X, np.arange(3.0), np.ones(3)))
    assert table.equations() == "dX/dt = -loss(X, b) * X"

    def doubling(t, x, p):
        value = p.a
        for _ in range(60):
            value = jnp.sin(value) + value
        return value

    assert with_rate(doubling).equations() == "dX/dt = -loss(a) * X"


@pytest.mark.parametrize(
    ("label", "latex"),
    [
        ("gamma1", r"\gamma_{1}"),
        ("beta_hv", r"\beta_{hv}"),
        ("En", "E_{n}"),
        ("Pi", r"\Pi"),
        ("birth_rate", r"\mathrm{birth\_rate}"),
        (r"\input 5%", r"\mathrm{?input\ 5\%}"),
    ],
)
def test_names_become_symbols_and_never_commands(label, latex):
    assert written(name(label), latex=True) == latex
