"""A model's flow diagram. The axes are measured in inches."""

from collections.abc import Hashable, Sequence
from itertools import combinations, pairwise
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import FancyArrowPatch, FancyBboxPatch
from matplotlib.path import Path
from matplotlib.textpath import TextPath
from scipy.optimize import isotonic_regression

from jaxepi.models.flows import Flow, Pulse, as_declared
from jaxepi.models.model import Model
from jaxepi.models.notation import symbols
from jaxepi.models.notation.equations import (
    multiply,
    noise_formula,
    pulse_formula,
    pulse_times,
    rate_formula,
    written,
)
from jaxepi.report.plots.style import COLOURS, DATA, panels, text

_ROW, _BOX, _STUB, _GAP = 0.5, 0.42, 0.3, 0.3
_FONT = 12

Link = tuple[str, str]
Point = tuple[int, float]
_SWEEPS = 12


def diagram(model: Model) -> Figure:
    """New infections are drawn in colour. Births enter from above, and deaths leave below."""
    flows = as_declared(model.flows)
    loops = {name: flow for name, flow in flows.items() if flow.source == flow.target}
    outer = {name: flow for name, flow in flows.items() if not (flow.source and flow.target)}
    inner = {name: flow for name, flow in flows.items() if name not in loops | outer}
    links = [(str(flow.source), str(flow.target)) for flow in inner.values()]
    places, routes = lay_out(model.compartments, links, 2.3 if outer or loops else 1.4)
    labels = {name: _label(model, name) for name in flows}

    boxes = {name: max(_BOX, _width(text(name)) + 0.2) for name in places}
    spots = {
        name: min(route[1:-1:2], key=lambda p: p[0])
        for name, route in zip(inner, routes, strict=True)
    }
    widths = np.zeros(max(x for x, _ in places.values()) + 1)
    for name, (column, _) in (places | spots).items():
        widths[column] = max(widths[column], boxes.get(name) or _width(labels[name]))
    centres = np.cumsum(widths + _GAP) - widths / 2
    heights = [y * _ROW for _, y in (*places.values(), *(p for route in routes for p in route))]
    left, right = -0.3 * bool(loops), centres[-1] + widths[-1] / 2 + (0.9 if outer else _GAP)
    bottom, top = min(heights) - 0.7, max(heights) + 0.7 + 0.1 * bool(loops)

    figure, (axes,) = panels(size=(right - left, top - bottom + 0.3))
    figure.set_layout_engine("none")
    axes.set_position((0, 0, 1, (top - bottom) / (top - bottom + 0.3)))
    axes.set(xlim=(left, right), ylim=(bottom, top))
    axes.set_axis_off()
    axes.set_title(text(model.name), pad=0)

    for name, (column, y) in places.items():
        x, y = centres[column], y * _ROW
        corner = (x - boxes[name] / 2, y - _BOX / 2)
        look: Any = dict(facecolor="#E8F1F8", edgecolor=COLOURS[0], zorder=3)
        look["linestyle"] = "--" if name in model.outside else "-"
        axes.add_patch(FancyBboxPatch(corner, boxes[name], _BOX, "round,pad=0.02", **look))
        axes.text(x, y, text(name), ha="center", va="center", size=_FONT, zorder=4)
        _stubs(axes, x, y, {labels[n]: f for n, f in outer.items() if f.target == name}, +1)
        _stubs(axes, x, y, {labels[n]: f for n, f in outer.items() if f.source == name}, -1)
        _loop(axes, corner[0], y, {labels[n]: f for n, f in loops.items() if f.source == name})

    for (name, flow), route in zip(inner.items(), routes, strict=True):
        way = np.sign(route[-1][0] - route[0][0])
        halves = [boxes[str(flow.source)], *widths[[x for x, _ in route[1:-1]]]]
        halves = [width / 2 for width in (*halves, boxes[str(flow.target)])]
        levels = [y * _ROW for _, y in route]
        for end, beside in ((0, 1), (-1, -2)):  # Arrows spread along the side of a box.
            levels[end] += 0.4 * _BOX * np.tanh(levels[beside] - levels[end])
        points = [
            (centres[x] + side * way * (half + 0.02), y)
            for (x, _), half, y in zip(route, halves, levels, strict=True)
            for side in (-1, 1)
        ]
        _arrow(axes, _smooth(points[1:-1]), flow)
        x, y = centres[spots[name][0]], spots[name][1] * _ROW + 0.04
        axes.text(x, y, labels[name], ha="center", va="bottom", size=_FONT, color=_colour(flow))
    return figure


def _stubs(axes: Axes, x: float, y: float, flows: dict[str, Flow], side: int) -> None:
    """One short arrow for all the flows into a compartment from outside, or out of it."""
    if not flows:
        return
    flow = max(flows.values(), key=lambda flow: flow.new_infection)
    ends = [(x, y + side * (_BOX / 2 + 0.02)), (x, y + side * (_BOX / 2 + _STUB))]
    _arrow(axes, Path(ends[::-side]), flow)
    label, middle = ", ".join(flows), y + side * (_BOX / 2 + 0.6 * _STUB)
    axes.text(x + 0.06, middle, label, va="center", size=_FONT - 1, color=_colour(flow))


def _loop(axes: Axes, x: float, y: float, flows: dict[str, Flow]) -> None:
    """One arrow round a box's upper left corner, for the moves between its strata."""
    if not flows:
        return
    y += _BOX / 2 + 0.02
    points = [(x + 0.12, y), (x + 0.16, y + 0.3), (x - 0.16, y + 0.3), (x + 0.01, y - 0.01)]
    _arrow(axes, Path(points, [Path.MOVETO] + [Path.CURVE4] * 3), next(iter(flows.values())))
    axes.text(x + 0.12, y + 0.25, ", ".join(flows), ha="right", va="bottom", size=_FONT - 3)


def _smooth(points: list[tuple[float, float]]) -> Path:
    """Curves from each point to the next, level at both ends."""
    vertices = points[:1]
    for (x0, y0), (x1, y1) in pairwise(points):
        vertices += [((x0 + x1) / 2, y0), ((x0 + x1) / 2, y1), (x1, y1)]
    vertices[-2] = (vertices[-2][0], (vertices[-3][1] + vertices[-1][1]) / 2)
    return Path(vertices, [Path.MOVETO] + [Path.CURVE4] * (len(vertices) - 1))


def _arrow(axes: Axes, path: Path, flow: Flow) -> None:
    look: Any = dict(arrowstyle="-|>", mutation_scale=11, color=_colour(flow), linewidth=1.1)
    look["linestyle"] = (0, (3, 2)) if isinstance(flow, Pulse) else "-"
    axes.add_patch(FancyArrowPatch(path=path, **look))


def _colour(flow: Flow) -> str:
    return COLOURS[1] if flow.new_infection else DATA


def _label(model: Model, name: str) -> str:
    flow, formula, words = model.flows[name], rate_formula(model, name), ""
    if isinstance(flow, Pulse):
        formula, words = pulse_formula(model, name), f"\nat {pulse_times(flow)}"
    if flow._kind == "counted":
        words = " a day"
    if flow.noise:
        formula = multiply(formula, noise_formula(flow.noise))
    if flow.moves:
        formula = multiply(formula, symbols.name(flow.moves))
    label = f"${written(formula, latex=True)}${text(words)}"
    try:
        _width(label)
    except ValueError:  # A name with a character that matplotlib cannot set as mathematics.
        return text(written(formula, latex=False) + words)
    return label


def _width(label: str) -> float:
    lines = (TextPath((0, 0), line, size=_FONT).vertices[:, 0] for line in label.split("\n"))
    return float(max(map(np.ptp, lines))) / 72


def lay_out(
    nodes: Sequence[str], links: Sequence[Link], node_height: float
) -> tuple[dict[str, Point], list[list[Point]]]:
    """Each node's column and height, and each link's route, in layers from left to right.

    Every link passes a waypoint in each column between its ends, and at least one. Waypoints are
    one unit high and keep their distance as nodes do, so links do not run through nodes and each
    has room for a label.
    """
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
