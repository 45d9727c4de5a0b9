"""Values over dates, which become a schedule once a model's time has a date. It needs no JAX."""

from typing import Any

import numpy as np


class Dated:
    """A value for a parameter that has its own calendar, as an estimate of Rt does."""

    def _as_schedule(self, origin: np.datetime64 | None, name: str | None = None) -> Any:
        """The schedule for the parameter `name` of a model whose time 0 is `origin`."""
        raise NotImplementedError
