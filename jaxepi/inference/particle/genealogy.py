"""The family tree of a filter's particles, without the lines that died out.

It holds about `time + particles * log(particles)` nodes (Jacob, Murray & Rubenthaler 2015).
"""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Genealogy:
    """For each stop, its `nodes` on `(series, node, ...)` and their `parents` at the stop before.

    `heads` has each living particle's node at the last stop.
    """

    heads: np.ndarray
    nodes: tuple[np.ndarray, ...] = ()
    parents: tuple[np.ndarray, ...] = ()
    pruned_size: int = 0

    def extended(self, values: np.ndarray, ancestors: np.ndarray) -> "Genealogy":
        """By some stops: the particles before resampling, and those that it picked."""
        nodes = [*self.nodes, *values]
        links = [*self.parents, self.heads, *ancestors]
        whole = sum(map(len, self.parents)) > 2 * self.pruned_size
        for stop in reversed(range(0 if whole else len(self.nodes), len(nodes))):
            alive = np.bincount(links[stop + 1], minlength=len(links[stop])) > 0
            links[stop + 1] = (np.cumsum(alive, dtype=np.int32) - 1)[links[stop + 1]]
            nodes[stop], links[stop] = nodes[stop][:, alive], links[stop][alive]
        size = sum(map(len, links)) if whole else self.pruned_size
        return Genealogy(links[-1], tuple(nodes), tuple(links[:-1]), size)

    def paths(self, particles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Their pasts, on `(series, particle, stop, ...)`, and how many differ at each stop."""
        places, values, distinct = self.heads[particles], [], []
        for nodes, parents in zip(self.nodes[::-1], self.parents[::-1], strict=True):
            values.append(nodes[:, places])
            distinct.append(len(np.unique(places)))
            places = parents[places]
        return np.stack(values[::-1], 2), np.array(distinct[::-1])
