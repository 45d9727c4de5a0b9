"""What the kernels read off a declaration. Compartments and flows are given by index."""

from typing import NamedTuple

import numpy as np

from jaxepi.models import dynamics
from jaxepi.models.inspection.reads import reads
from jaxepi.models.model import Model


def exits(model: Model) -> dict[int, list[int]]:
    """For each compartment that people leave, the flows that they leave by."""
    return {source: flows for source, flows in by_source(model).items() if source is not None}


def by_source(model: Model) -> dict[int | None, list[int]]:
    """The flows from each compartment, and under None the arrivals."""
    numbers = {None: None} | {name: index for index, name in enumerate(model.compartments)}
    return {numbers[source]: flows for source, flows in dynamics.exits(model).items()}


def stoichiometry(model: Model) -> np.ndarray:
    """What one event of each flow adds to each compartment, shape `(compartment, flow)`."""
    flows = model.flows.values()
    return np.array(
        [[(f.target == c) - (f.source == c) for f in flows] for c in model.compartments]
    )


def compartments_read(model: Model) -> tuple[frozenset[str], ...]:
    """For each flow, the names that its rate reads from the state, which may include `N`."""
    return tuple(one.counts for one in reads(model).values())


def exits_beside(model: Model, flow: int) -> tuple[int | None, list[int]]:
    """A flow's source, and all the flows that compete to leave it. Arrivals have neither."""
    return next(((c, flows) for c, flows in exits(model).items() if flow in flows), (None, []))


class Footprint(NamedTuple):
    """What the timing of one flow's events bears on.

    Attributes:
        touched: The compartments whose counts it changes.
        affected: The sources whose exits feel it. None among them is the arrivals.
        feeds_back: Whether it changes the rate of the flow itself, or of a competitor.
    """

    touched: list[int]
    affected: list[int | None]
    feeds_back: bool


def footprint(model: Model, flow: int) -> Footprint:
    change = stoichiometry(model)[:, flow]
    touched = np.flatnonzero(change).tolist()
    names = {model.compartments[c] for c in touched}
    if change @ [name not in model.outside for name in model.compartments]:
        names.add("N")
    reads = [bool(names & read) for read in compartments_read(model)]
    affected = [
        source
        for source, flows in by_source(model).items()
        if source in touched or flow in flows or any(reads[f] for f in flows)
    ]
    rivals = [flow, *exits_beside(model, flow)[1]]
    return Footprint(touched, affected, any(reads[f] for f in rivals))
