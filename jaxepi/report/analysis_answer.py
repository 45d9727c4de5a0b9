"""The analysis of a model, as a command's answer."""

import math
from typing import TYPE_CHECKING, Any

from jaxepi.report.answer import Answer, Findings
from jaxepi.report.text import shown

if TYPE_CHECKING:
    from jaxepi.analysis.overview_result import Analysis
    from jaxepi.models.model import Model


def analysis_answer(model: "Model", found: "Analysis", settings: dict[str, Any]) -> Answer:
    estimates = found.table().to_dict("index")
    points, equations = found._equilibrium_table(), model.equations()
    return Answer(
        f"Analysis of {model.name}",
        f"{equations}\n\n{_sentence(found)}",
        Findings(estimates, details=_details(found) | dict(equations=equations)),
        result=found,
        summary=points.reset_index(names="equilibrium") if points.size else None,
        figures=lambda: {"Flows": model.diagram(), "Outbreak and stability": found.plot()},
        assumptions=[
            *_elasticities(found),
            f"The infected states are {', '.join(found.next_generation_matrix)}.",
            *(note for note in found.notes if note not in found.warnings),
        ],
        settings=settings,
    )


def _sentence(found: "Analysis") -> str:
    number = found["R0"]
    if math.isnan(number):
        return "This model has no disease-free point, and so no R0."
    if math.isinf(number):
        return "This model has no finite R0."
    if any("hold the rates" in note for note in found.notes):
        held = f"The rates vary with time. At their values on the first day, R0 is {shown(number)}."
        periodic = "R0_periodic" in found.table().index
        return held + (f" Over a period it is {shown(found['R0_periodic'])}." if periodic else "")
    if number <= 1:
        return f"R0 is {shown(number)}, so a few cases cannot start an epidemic."
    share = found["herd_immunity_threshold"]
    return f"R0 is {shown(number)}. Herd immunity needs {share:.1%} of the susceptible made immune."


def _elasticities(found: "Analysis") -> list[str]:
    columns = ((of, column.dropna()) for of, column in found.elasticities.items())
    return [
        f"Elasticities of {of}: " + ", ".join(f"{p} {x:z.3f}" for p, x in column.items()) + "."
        for of, column in columns
        if len(column)
    ]


def _details(found: "Analysis") -> dict[str, Any]:
    matrix, stability = found.next_generation_matrix, found._stability()
    points = {
        name: dict(
            state=point.state,
            stability=stability[name],
            leading=point.leading,
            eigenvalues=[dict(real=x.real, imag=x.imag) for x in point.eigenvalues],
            polynomial=point.polynomial,
        )
        for name, point in found.equilibria.items()
    }
    return dict(
        equilibria=points,
        next_generation_matrix=dict(states=list(matrix), values=matrix.to_numpy()),
        elasticities=found.elasticities.to_dict(),
        notes=found.notes,
    )
