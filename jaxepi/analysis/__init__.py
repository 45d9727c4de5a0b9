"""What follows from a declaration without data. Every function is batched and differentiable."""

from jaxepi.analysis.equilibria import (
    Equilibrium,
    disease_free_equilibrium,
    endemic_equilibrium,
)
from jaxepi.analysis.outbreak import Peak, final_size, peak
from jaxepi.analysis.sensitivity import elasticities
from jaxepi.analysis.threshold.formulas import (
    r0_from_age,
    r0_from_infectivity,
    r0_from_susceptibles,
)
from jaxepi.analysis.threshold.next_generation import (
    critical_coverage,
    effective_r,
    growth_rate,
    herd_immunity_threshold,
    next_generation_matrix,
)

__all__ = [
    "Equilibrium",
    "Peak",
    "critical_coverage",
    "disease_free_equilibrium",
    "effective_r",
    "elasticities",
    "endemic_equilibrium",
    "final_size",
    "growth_rate",
    "herd_immunity_threshold",
    "next_generation_matrix",
    "peak",
    "r0_from_age",
    "r0_from_infectivity",
    "r0_from_susceptibles",
]
