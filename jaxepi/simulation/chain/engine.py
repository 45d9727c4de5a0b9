"""What the chain-binomial and Reed-Frost engines offer: their steps, and their likelihood."""

from collections.abc import Mapping
from typing import Any

from jax import Array

from jaxepi.models.model import Model
from jaxepi.simulation.chain.likelihood import log_likelihood
from jaxepi.simulation.chain.steps import ChainSteps


class Chain(ChainSteps):
    def log_likelihood(
        self,
        model: Model,
        parameters: Mapping[str, Any],
        initial: Mapping[str, Any],
        incidence: Any,
        *,
        start: Any = None,
    ) -> Array:
        """The log probability that this engine gives just these events, with all its constants.

        It is minus infinity for events that cannot happen. `jit`, `vmap` and `grad` work on it.

        Args:
            model: The declaration.
            parameters: As for `simulate`.
            initial: The counts before the first step.
            incidence: For each flow the people who passed along it in each step, shape
                `([replicate,] step, *strata)`; or a `Trajectory` with an output at every step.
                Under Reed-Frost, the only exit of an infected compartment may be left out.
            start: The day or date of the initial state, if `incidence` is not a `Trajectory`.

        Returns:
            One number, or shape `(replicate,)`.
        """
        return log_likelihood(self, model, parameters, initial, incidence, start)
