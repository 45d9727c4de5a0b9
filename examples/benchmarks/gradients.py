"""Gradients in hundreds of inputs, beside Diffrax and beside one solve.

python examples/benchmarks/gradients.py [daily] [patches] [neural] [--quick]
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from harness import Row, Timed, main

import jaxepi
from jaxepi import Flow, Model

PEOPLE, GAMMA, ERROR, EXACT = 1e6, 0.2, 1e-5, 1e-11
RECOVERY = Flow("I", "R", lambda t, x, p: GAMMA)


@dataclass(frozen=True)
class Task:
    """The infectious on each day, from the inputs and a tolerance, by us and by Diffrax."""

    inputs: Any
    ours: Callable[[Any, float], jax.Array]
    theirs: Callable[[Any, float], jax.Array]


def by_diffrax(
    force: Any, first: Any, days: int, inputs: Any, rtol: float, steps: int, jumps: Any = None
) -> jax.Array:
    """With a checkpoint for each step, and no more room for steps than it needs."""

    def slopes(t: Any, y: Any, inputs: Any) -> jax.Array:
        infection = force(t, y[0], y[1], inputs) * y[0]
        return jnp.stack([-infection, infection - GAMMA * y[1]])

    steps *= 20 if rtol == EXACT else 1
    return diffrax.diffeqsolve(
        diffrax.ODETerm(slopes),
        diffrax.Tsit5(),
        *(0.0, float(days), None, jnp.array([PEOPLE - first, first]), inputs),
        saveat=diffrax.SaveAt(ts=np.arange(days + 1.0)),
        stepsize_controller=diffrax.PIDController(rtol=rtol, atol=rtol, jump_ts=jumps),
        adjoint=diffrax.RecursiveCheckpointAdjoint(checkpoints=steps),
        max_steps=steps,
        throw=False,
    ).ys[:, 1]


def by_us(model: Model, rates: Any, first: Any, days: int, rtol: float) -> jax.Array:
    start, method = dict(S=PEOPLE - first, I=first), jaxepi.ODE(rtol=rtol)
    return jaxepi.simulate(model, rates, start, days=days, method=method)["I"]


def daily(size: int) -> Task:
    days, sir = np.arange(600 * size + 1.0), jaxepi.sir()

    def ours(betas: Any, rtol: float) -> jax.Array:
        rates = dict(beta=jaxepi.Interpolated(days, betas, "hold"), gamma=GAMMA)
        return by_us(sir, rates, 100.0, len(days) - 1, rtol)

    def force(t: Any, S: Any, I: Any, betas: Any) -> jax.Array:
        return betas[t.astype(int)] * I / PEOPLE

    def theirs(betas: Any, rtol: float) -> jax.Array:
        return by_diffrax(force, 100.0, len(days) - 1, betas, rtol, len(days) + 20, days[1:-1])

    return Task(jnp.asarray(0.22 + 0.06 * np.sin(days / 20)), ours, theirs)


def patches(size: int) -> Task:
    """Ten times the size is ten times the entries of the coupling matrix."""
    count, random = round(150 * size**0.5), np.random.default_rng(0)
    coupling = 0.95 * np.eye(count) + 0.05 * random.dirichlet(np.ones(count), count)
    first = 100.0 * (np.arange(count) == 0)
    infection = Flow("S", "I", lambda t, x, p: p.beta * (p.coupling @ (x.I / x.N)))
    axes = dict(beta=("patch",), coupling=("patch", "patch"))
    model = Model(
        dict(infection=infection, recovery=RECOVERY), axes, strata=dict(patch=range(count))
    )

    def force(t: Any, S: Any, I: Any, betas: Any) -> jax.Array:
        return betas * (coupling @ (I / PEOPLE))

    return Task(
        jnp.asarray(random.uniform(0.3, 0.5, count)),
        lambda betas, rtol: by_us(model, dict(beta=betas, coupling=coupling), first, 150, rtol),
        lambda betas, rtol: by_diffrax(force, first, 150, betas, rtol, 64),
    )


def neural(size: int) -> Task:
    """Ten times the size is about ten times the weights."""
    width = 16 if size == 1 else 56
    net = eqx.nn.MLP(2, "scalar", width, 2, jnp.tanh, jax.nn.softplus, key=jax.random.key(0))
    weights, rest = eqx.partition(net, eqx.is_array)
    infection = Flow("S", "I", lambda t, x, p: p.net(jnp.array([x.S, x.I]) / x.N) * x.I / x.N)
    model = Model(dict(infection=infection, recovery=RECOVERY), dict(net=net))

    def force(t: Any, S: Any, I: Any, weights: Any) -> jax.Array:
        return eqx.combine(weights, rest)(jnp.array([S, I]) / PEOPLE) * I / PEOPLE

    return Task(
        weights,
        lambda weights, rtol: by_us(model, dict(net=eqx.combine(weights, rest)), 100.0, 100, rtol),
        lambda weights, rtol: by_diffrax(force, 100.0, 100, weights, rtol, 56),
    )


def misfit(solve: Any, rtol: float = 1e-6) -> Callable[[Any], jax.Array]:
    return lambda inputs: ((solve(inputs, rtol) / PEOPLE - 0.02) ** 2).sum()


def repeated(function: Any, inputs: Any, count: int = 50) -> Timed:
    """One call at a time, each waited for, as an optimiser would make it."""
    compiled = jax.jit(function)
    return Timed(lambda: [jax.block_until_ready(compiled(inputs)) for _ in range(count)][-1], count)


def row(build: Callable[[int], Task], our_rtol: float, their_rtol: float) -> Row:
    """Each tolerance is the loosest that meets `ERROR`, among 1e-4, 5e-5, 2e-5, 1e-5 and so on."""

    def ours(size: int) -> Timed:
        return repeated(jax.grad(misfit((task := build(size)).ours, our_rtol)), task.inputs)

    def check(name: str, found: Any) -> str:
        if name == "one solve":
            return ""
        task = build(1)
        exact = jax.jit(jax.grad(misfit(task.theirs, EXACT)))(task.inputs)
        found, exact = (
            np.concatenate(list(map(np.ravel, jax.tree.leaves(x)))) for x in (found, exact)
        )
        error = np.linalg.norm(found - exact) / np.linalg.norm(exact)
        assert error <= ERROR, (name, error)
        return f"relative error {error:.1e}"

    peers = {
        "diffrax": lambda: repeated(
            jax.grad(misfit((task := build(1)).theirs, their_rtol)), task.inputs
        ),
        "one solve": lambda: repeated(misfit((task := build(1)).ours, our_rtol), task.inputs),
    }
    return Row(ours, peers, check, 15)


if __name__ == "__main__":
    main(
        dict(
            daily=row(daily, 1e-4, 1e-4),
            patches=row(patches, 2e-5, 5e-6),
            neural=row(neural, 1e-5, 5e-6),
        )
    )
