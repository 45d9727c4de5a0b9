import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxepi
from jaxepi.runtime.batching import PerReplicate, map_replicates
from jaxepi.runtime.xla import fusion, support

RATES, START = dict(beta=np.linspace(0.3, 0.9, 40), gamma=0.2), dict(S=990, I=10)


def lowered(function, *args):
    return jax.jit(function).lower(*args).as_text()


def infectious(model):
    return lambda beta: jaxepi.simulate(model, RATES | dict(beta=beta), START, days=30)["I"]


def test_the_ode_and_its_gradient_are_fused_on_a_cpu():
    run = infectious(jaxepi.sir())
    assert "xla_cpu_small_call" in lowered(run, RATES["beta"])
    assert "xla_cpu_small_call" in lowered(jax.grad(lambda beta: run(beta).sum()), 0.5)


def test_the_plain_path_agrees_with_the_fused_one(monkeypatch):
    fused = jax.jit(infectious(jaxepi.sir()))(RATES["beta"])
    monkeypatch.setattr(support, "_fusing", False)
    jax.clear_caches()
    plain = infectious(jaxepi.sir())
    assert "xla_cpu" not in lowered(plain, RATES["beta"])
    np.testing.assert_allclose(jax.jit(plain)(RATES["beta"]), fused, rtol=1e-8)
    jax.clear_caches()


def test_a_rate_that_cannot_be_fused_falls_back():
    def force(t, x, p):
        return jnp.sort(jnp.stack([p.beta * x.I / x.N, 1e9]))[0]

    sir = jaxepi.sir()
    model = jaxepi.Model(dict(sir.flows, infection=jaxepi.Flow("S", "I", force)), sir.parameters)
    assert "xla_cpu" not in lowered(infectious(model), 0.5)
    np.testing.assert_allclose(infectious(model)(0.5), infectious(sir)(0.5), rtol=1e-8)


def test_a_kernel_may_leave_an_argument_unread():
    def run(rows, unread):
        def one(pair):
            return lax.fori_loop(0, 3, lambda _, x: 2 * x, pair[0])

        return map_replicates(one, (PerReplicate(rows), unread))

    np.testing.assert_array_equal(jax.jit(run)(np.arange(5.0), np.ones(7)), 8 * np.arange(5))


@pytest.mark.parametrize("size", [3, 70])
def test_products_and_large_sums_are_written_out_rightly(size):
    random = np.random.default_rng(0)
    shared, rows = random.normal(size=(size, size)), random.normal(size=(21, size, size))

    def one(pair):
        product = pair[0] @ pair[1]
        return product, product.sum(), product.max(0)

    def run(rows):
        return map_replicates(one, (shared, PerReplicate(rows)), lanes=4)

    assert "xla_cpu_small_call" in lowered(run, rows)
    exact = shared @ rows
    for found, wanted in zip(run(rows), (exact, exact.sum((1, 2)), exact.max(1)), strict=True):
        np.testing.assert_allclose(found, wanted, atol=1e-9)


@pytest.mark.parametrize("inside", [lambda x: x, jnp.sort], ids=["fused", "plain"])
def test_a_batch_can_itself_be_mapped(inside):
    def run(outer, inner, both):
        rows = (outer, PerReplicate(inner), PerReplicate(both))
        return map_replicates(lambda x: inside(x[0] + x[1] + x[2]), rows, lanes=4)

    outer, inner = np.arange(6.0).reshape(3, 2), 10 * np.arange(40.0).reshape(20, 2)
    both = 1000 * np.arange(60.0).reshape(20, 3)
    found = jax.vmap(run, (0, None, 1))(outer, inner, both)
    np.testing.assert_array_equal(found, outer[:, None] + inner + both.T[..., None])


def test_a_kernel_may_take_constant_and_empty_arguments_inside_a_callers_loop():
    def one(tree):
        value, zeros, ramp, empty = tree
        return lax.fori_loop(0, 3, lambda i, x: x + zeros[i] + ramp[i] + empty.sum(), value)

    def step(value, _):
        return map_replicates(one, (value, jnp.zeros(6), jnp.arange(6.0), jnp.ones((2, 0)))), None

    assert jax.jit(lambda value: lax.scan(step, value, length=4)[0])(1.0) == 13


def test_the_functions_of_a_rate_are_fused_with_their_derivatives():
    """A new release of JAX may write a derivative with an operation that is new too."""
    plain = "arccos arcsin arcsinh arctan arctanh cos exp exp2 expm1 log log2 log10 log1p sin sqrt"
    neural = "celu elu gelu leaky_relu log_sigmoid mish relu selu sigmoid silu softplus tanh"
    functions = [getattr(jnp, name) for name in plain.split()]
    functions += [getattr(jax.nn, name) for name in neural.split()]
    functions += [lambda x: jnp.arccosh(1 + x), lambda x: x**x, jax.scipy.stats.norm.cdf]
    functions += [lax.lgamma, lax.erfc, lax.erf_inv]

    def one(x):
        return jnp.array([jax.value_and_grad(function)(x) for function in functions])

    def run(rows):
        return map_replicates(one, PerReplicate(rows), lanes=8)

    rows = np.linspace(0.1, 0.9, 16)
    assert fusion.dispatched_loops(jax.jit(run).lower(rows).compile()) == 0
    assert "xla_cpu_small_call" in lowered(run, rows)
    np.testing.assert_allclose(jax.jit(run)(rows), jax.jit(jax.vmap(one))(rows), rtol=1e-12)


@pytest.mark.parametrize("kind", [np.float32, np.float64])
@pytest.mark.parametrize("size", [8, 33, 1024])
def test_a_matrix_times_a_vector_compiles_inside_a_kernel(size, kind):
    matrix = np.random.default_rng(0).random((size, size)).astype(kind) / size

    def once(matrix, x):
        return matrix @ x + (x * x) @ matrix + matrix.T @ x

    def run(matrix):
        twice = lambda m: lax.fori_loop(0, 2, lambda _, x: once(m, x), m[0])  # noqa: E731
        return map_replicates(twice, matrix)

    assert "xla_cpu_small_call" in lowered(run, matrix)
    exact = once(matrix, once(matrix, matrix[0]))
    np.testing.assert_allclose(jax.jit(run)(matrix), exact, rtol=300 * np.finfo(kind).eps)


@pytest.mark.parametrize("shape", [(65, 70), (150, 33)])
def test_a_matrix_that_a_loop_holds_fixed_multiplies_rightly_from_both_sides(shape):
    matrix = np.random.default_rng(0).random(shape) / 70

    def once(matrix, x):
        return (matrix @ x) ** 2 @ matrix

    def run(matrix):
        return map_replicates(lambda m: lax.fori_loop(0, 2, lambda _, x: once(m, x), m[0]), matrix)

    exact = once(matrix, once(matrix, matrix[0]))
    np.testing.assert_allclose(jax.jit(run)(matrix), exact, rtol=1e-13)


@pytest.mark.parametrize("inner", ["loop", "branch", "barrier"])
def test_a_nested_kernel_may_give_one_large_array(inner):
    def one(x):
        if inner == "loop":
            return lax.fori_loop(0, 2, lambda _, x: jnp.sin(x), x)
        if inner == "branch":
            return lax.cond(x[0] < 1, lambda: jnp.sin(jnp.sin(x)), lambda: -x)
        return jnp.sin(lax.optimization_barrier(jnp.sin(x)))

    rows = np.random.default_rng(0).random((3, 200_000))
    found = jax.jit(lambda rows: map_replicates(one, PerReplicate(rows)))(rows)
    np.testing.assert_allclose(found, np.sin(np.sin(rows)), rtol=1e-14)
