from itertools import combinations

import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.patches import FancyArrowPatch, FancyBboxPatch

import jaxepi
from jaxepi import Flow, Model
from jaxepi.report.plots.diagram import lay_out


@pytest.mark.parametrize("model", [jaxepi.influenza(), jaxepi.smallpox()], ids=lambda m: m.name)
def test_every_flow_has_an_arrow_and_no_labels_collide(model):
    figure = model.diagram()
    figure.draw_without_rendering()
    (axes,) = figure.axes
    kinds = [type(patch) for patch in axes.patches]
    assert kinds.count(FancyBboxPatch) == len(model.compartments)
    assert kinds.count(FancyArrowPatch) == len(model.flows)
    boxes = [label.get_window_extent() for label in axes.texts]
    assert not any(a.overlaps(b) for a, b in combinations(boxes, 2))
    assert all(figure.bbox.contains(*corner) for box in boxes for corner in box.corners())


def test_an_arrow_runs_from_source_to_target_and_odd_names_stay_text():
    flows = dict(loss=Flow("$a^$", "Ré #1", lambda t, x, p: p["50% {odd"]))
    figure = Model(flows, ["50% {odd"], compartments=["Ré #1", "$a^$"], name="$").diagram()
    (axes,) = figure.axes
    places = {label.get_text(): label.get_position()[0] for label in axes.texts}
    (arrow,) = (patch for patch in axes.patches if isinstance(patch, FancyArrowPatch))
    tail, head = arrow._path_original.vertices[[0, -1], 0]
    assert places[r"\$a^\$"] < tail < head < places["Ré #1"]


@given(st.lists(st.permutations("ABCDEF").map(lambda order: tuple(order[:2])), max_size=10))
def test_any_graph_is_laid_out_with_room_for_each_node_and_link(links):
    places, routes = lay_out(list("ABCDEF"), links, 2.0)
    assert [(r[0], r[-1]) for r in routes] == [(places[a], places[b]) for a, b in links]
    points = [*places.values(), *(point for route in routes for point in route[1:-1])]
    assert all(len(route) >= 3 for route in routes)
    assert all(x != u or abs(y - v) > 1 - 1e-9 for (x, y), (u, v) in combinations(points, 2))
