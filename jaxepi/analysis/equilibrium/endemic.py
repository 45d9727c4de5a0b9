"""The search for equilibria with infection.

The infected compartments' equations are divided by their own sizes, so the disease-free point is
no root and cannot attract the search. Several starts find the two points of a backward
bifurcation.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.analysis import steady
from jaxepi.models.dynamics import Arrays, sum_of
from jaxepi.runtime.xla.jaxprs import hoisted
from jaxepi.simulation import status
from jaxepi.simulation.linear.system import System

# The share infected at each start, and its first step in days: short steps follow the dynamics
# to a stable point, while long ones are Newton's and can reach a saddle.
_STARTS = np.array([(1e-3, 0.1), (0.5, 0.1), (1e-6, 1e6), (1e-3, 1e6), (3e-2, 1e6), (0.3, 1e6)])
_MOST_STEPS = 300
_LEAST_RATIO, _GREATEST_RATIO = 0.05, 100.0
_TOLERANCE, _DUST, _FLOOR = 1e-10, 1e-14, 1e-40


class EndemicSearch:
    def __init__(self, system: System, initial: Arrays) -> None:
        roles = system.roles
        self.system = system
        self.names = [name for name in system.model.compartments if name not in roles.sinks]
        self.state = system.cleared(initial, list(roles.homes))
        self.change, self.traffic = steady.restricted(system, self.state, self.names)
        self.anchor = system.vector(self.state, self.names)
        self.size = lax.stop_gradient(self.anchor.sum())
        self.infected = np.repeat(np.isin(self.names, roles.infected), self.state[0].size)
        count = len(self.anchor)
        samples = np.random.default_rng(0).uniform(0.1, 1, (2 * count + 2, count))
        self.totals = steady.conserved(jax.vmap(self.change)(self.size * samples / count).T)

        settled, code = steady.disease_free(system, initial)
        pairs = zip(settled, self.state, strict=True)
        self.before = tuple(jnp.where(code == status.OK, a, b) for a, b in pairs)

    def roots(self) -> tuple[Array, Array]:
        """A point from each start, without derivatives, and whether it is an endemic root."""
        search, constants = hoisted(self._from, _STARTS[0])
        return jax.vmap(lambda start: search(start, *lax.stop_gradient(constants)))(_STARTS)

    def state_at(self, root: Array) -> Arrays:
        """The whole state at one of the roots, with its derivatives."""
        point = steady.with_derivatives(self.change, root, self.totals, self.anchor)
        return self.system.with_vector(self.state, self.names, point)

    def _from(self, start: Array) -> tuple[Array, Array]:
        seed = self._seed(start[0])
        speed = jnp.abs(jnp.diagonal(jax.jacfwd(self.change)(seed))).max()

        def tied(x: Array) -> Array:
            # Only the uninfected make up for a wrong total: the infected may have to vanish.
            return self.change(x) - speed * ~self.infected * (self.totals @ (x - self.anchor))

        def advance(search: steady.Search) -> steady.Search:
            x, slope = search.point, tied(search.point)
            own = jnp.where(self.infected, slope / jnp.where(self.infected, x, 1), 0)
            matrix = jnp.diag(1 / search.step + own) - jax.jacfwd(tied)(x)
            scale = jnp.where(self.infected, x, self.size)
            move = jnp.linalg.solve(matrix * scale / scale[:, None], slope / scale)
            ratio = jnp.where(move > 0, 1 + move, 1 / (1 - move))
            ratio = jnp.clip(ratio, _LEAST_RATIO, _GREATEST_RATIO)
            ahead = jnp.where(
                self.infected,
                jnp.maximum(x * ratio, _FLOOR * self.size),
                jnp.maximum(x + move * scale, _LEAST_RATIO * x * (x + move * scale < 0)),
            )
            good = jnp.isfinite(ahead).all()
            step = jnp.minimum(search.step * jnp.where(good, 2, 0.1), 1e14)
            return steady.Search(jnp.where(good, ahead, x), step, search.tries + 1)

        first = steady.Search(seed, start[1], jnp.int32(0))
        end = lax.while_loop(
            lambda s: ~self._is_root(s.point) & (s.tries < _MOST_STEPS), advance, first
        )
        return self._swept(end.point), self._is_root(end.point)

    def _seed(self, share: Array) -> Array:
        roles = self.system.roles
        counts = dict(zip(self.system.model.compartments, self.before, strict=True))
        seeded = {name: (1 - share) * count for name, count in counts.items()}
        for name in roles.infected:
            pool = sum_of(counts[home] for home in roles.homes[name] or roles.unexposed)
            seeded[name] = share * pool / len(roles.infected) + _FLOOR * self.size
        return self.system.vector(list(seeded.values()), self.names)

    def _swept(self, x: Array) -> Array:
        return jnp.where(x < _DUST * self.size, 0, x)

    def _is_root(self, x: Array) -> Array:
        x = self._swept(x)
        on_total = jnp.abs(self.totals @ (x - self.anchor)).max() <= _TOLERANCE * self.size
        endemic = (x * self.infected).sum() > 1e3 * _DUST * self.size
        return steady.balanced(self.change, self.traffic, x, _TOLERANCE) & on_total & endemic
