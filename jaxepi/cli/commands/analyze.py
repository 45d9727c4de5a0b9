"""`jaxepi analyze`: what follows from a model without data."""

import math
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxepi.cli.command import command
from jaxepi.cli.options.models import ModelOptions
from jaxepi.cli.options.text import described
from jaxepi.report.answer import Answer, Findings, shown

if TYPE_CHECKING:
    from jaxepi.analysis.overview import Analysis


@command
def analyze(
    chosen: ModelOptions,
    efficacy: Annotated[float, described("The share of the vaccinated protected.")] = 1.0,
    days: Annotated[float, described("How long to follow the outbreak.")] = 3650,
    all_elasticities: Annotated[
        bool, typer.Option("--all-elasticities", help="Also those of the final size and the peak.")
    ] = False,
) -> Answer:
    """R0, growth, herd immunity, equilibria, stability, final size and peak of a model."""
    from jaxepi.analysis import overview

    model = chosen.load()
    options: dict[str, Any] = dict(efficacy=efficacy, days=days, all_elasticities=all_elasticities)
    analysis = overview.analyze(model, chosen.parameters(), chosen.state(), **options)
    estimates = analysis.table().to_dict("index")
    points, equations = analysis._equilibrium_table(), model.equations()
    return Answer(
        f"Analysis of {model.name}",
        f"{equations}\n\n{_sentence(analysis)}",
        Findings(estimates, details=_details(analysis) | dict(equations=equations)),
        result=analysis,
        summary=points.reset_index(names="equilibrium") if points.size else None,
        figures=lambda: {"Flows": model.diagram(), "Outbreak and stability": analysis.plot()},
        assumptions=[
            *_elasticities(analysis),
            f"The infected states are {', '.join(analysis.next_generation_matrix)}.",
            *(note for note in analysis.notes if note not in analysis.warnings),
        ],
        settings=chosen.settings() | options,
    )


def _sentence(analysis: "Analysis") -> str:
    number = analysis["R0"]
    if math.isnan(number):
        return "This model has no disease-free point, and so no R0."
    if math.isinf(number):
        return "This model has no finite R0."
    if any("hold the rates" in note for note in analysis.notes):
        held = f"The rates vary with time. At their values on the first day, R0 is {shown(number)}."
        periodic = "R0_periodic" in analysis.table().index
        return held + (
            f" Over a period it is {shown(analysis['R0_periodic'])}." if periodic else ""
        )
    if number <= 1:
        return f"R0 is {shown(number)}, so a few cases cannot start an epidemic."
    share = analysis["herd_immunity_threshold"]
    return f"R0 is {shown(number)}. Herd immunity needs {share:.1%} of the susceptible made immune."


def _elasticities(analysis: "Analysis") -> list[str]:
    columns = ((of, column.dropna()) for of, column in analysis.elasticities.items())
    return [
        f"Elasticities of {of}: " + ", ".join(f"{p} {x:z.3f}" for p, x in column.items()) + "."
        for of, column in columns
        if len(column)
    ]


def _details(analysis: "Analysis") -> dict[str, Any]:
    matrix, stability = analysis.next_generation_matrix, analysis._stability()
    points = {
        name: dict(
            state=point.state,
            stability=stability[name],
            leading=point.leading,
            eigenvalues=[dict(real=x.real, imag=x.imag) for x in point.eigenvalues],
            polynomial=point.polynomial,
        )
        for name, point in analysis.equilibria.items()
    }
    return dict(
        equilibria=points,
        next_generation_matrix=dict(states=list(matrix), values=matrix.to_numpy()),
        elasticities=analysis.elasticities.to_dict(),
        notes=analysis.notes,
    )
