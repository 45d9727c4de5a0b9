"""Lay out a directed graph from left to right, in layers.

Every link passes a waypoint in each column between its ends, and at least one. Waypoints keep
their distance as nodes do, so links do not run through nodes and each has room for a label.
"""

from collections.abc import Hashable, Sequence
from itertools import combinations, pairwise

import numpy as np
from scipy.optimize import isotonic_regression

Link = tuple[str, str]
Point = tuple[int, float]
_SWEEPS = 12


def lay_out(
    nodes: Sequence[str], links: Sequence[Link], node_height: float
) -> tuple[dict[str, Point], list[list[Point]]]:
    """Each node's column and height, and each link's route. Waypoints are one unit high."""
    column: dict[Hashable, int] = dict(_columns(nodes, links).items())
    routes: list[list[Hashable]] = []
    for index, (source, target) in enumerate(links):
        step = 1 if column[target] > column[source] else -1
        between = {(index, x): x for x in range(column[source] + step, column[target], step)}
        column.update(between.items())
        routes.append([source, *between, target])
    pairs = [pair for route in routes for pair in pairwise(route)]
    near = {a: [b for pair in pairs if a in pair for b in pair if b != a] for a in column}
    layers = [[a for a in column if column[a] == x] for x in range(max(column.values()) + 1)]
    layers = _untangled(layers, column, near)

    height = dict.fromkeys(column, 0.0)
    for layer in (layers + layers[::-1]) * 4 * _SWEEPS:
        sizes = np.array([node_height if a in nodes else 1.0 for a in layer])
        stacked = np.cumsum(sizes) - sizes / 2
        wanted = [np.mean([height[b] for b in near[a]] or [0]) for a in layer]
        height.update(zip(layer, isotonic_regression(wanted - stacked).x + stacked, strict=True))
    place = {a: (column[a], -height[a]) for a in column}
    return {name: place[name] for name in nodes}, [[place[a] for a in route] for route in routes]


def _columns(nodes: Sequence[str], links: Sequence[Link]) -> dict[str, int]:
    """Twice the longest way to each node, leaving out the links that close a cycle."""
    finished: list[str] = []
    seen: set[str] = set()

    def visit(name: str) -> None:
        if name not in seen:
            seen.add(name)
            for target in (b for a, b in links if a == name):
                visit(target)
            finished.append(name)

    for name in nodes:
        visit(name)
    columns: dict[str, int] = {}
    for name in reversed(finished):
        before = [columns[a] + 2 for a, b in links if b == name and a in columns]
        columns[name] = max(before, default=0)
    return {name: columns[name] for name in nodes}


def _untangled(
    layers: list[list[Hashable]], column: dict[Hashable, int], near: dict[Hashable, list[Hashable]]
) -> list[list[Hashable]]:
    """Sort each layer by where its neighbours lie, and keep the order with the fewest crossings."""

    def crossings(layers: list[list[Hashable]]) -> int:
        count = 0
        for left, right in pairwise(layers):
            spans = [(i, right.index(b)) for i, a in enumerate(left) for b in near[a] if b in right]
            count += sum((a - c) * (b - d) < 0 for (a, b), (c, d) in combinations(spans, 2))
        return count

    tried = [layers]
    for sweep in range(_SWEEPS):
        layers, step = list(layers), -1 if sweep % 2 else 1
        for x in list(range(len(layers)))[::step][1:]:
            before = layers[x - step]
            places = {
                a: np.mean([before.index(b) for b in near[a] if column[b] == x - step] or [i])
                for i, a in enumerate(layers[x])
            }
            layers[x] = sorted(layers[x], key=places.__getitem__)
        tried.append(layers)
    return min(tried, key=crossings)
