"""The chain binomial's log probability for one compartment and one step, in its factors.

`log_ways` less each exit's log factorial counts the ways to choose who moved, and `log_ordered` is
the probability of any one such choice. Samplers that change few counts reuse the other factors.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxepi.models.dynamics import sum_of


def exit_chances(hazards: Sequence[Array], leaving: Any) -> list[Array]:
    """One person's chance of each exit: competing exits share those `leaving` by their hazards."""
    if len(hazards) == 1:
        return [leaving]
    whole = sum_of(hazards)
    return [leaving * hazard / jnp.where(whole > 0, whole, 1) for hazard in hazards]


def log_ordered(moved: Array, log_chance: Array, stayers: Any, hazard: Array) -> Array:
    """One exit's part of the probability that these very people moved and the others stayed.

    Arrivals from outside have this form too, with one stayer and their mean as chance and hazard.
    """
    return moved * log_chance - stayers * hazard


def log_ways(present: Array, stayers: Any, log_factorial: Callable[[Array], Array]) -> Array:
    """The ways to line up those who moved. `stayers` is `None` if the caller deals with them."""
    lined_up = log_factorial(jnp.maximum(present, 0))
    return lined_up if stayers is None else lined_up - log_factorial(stayers)
