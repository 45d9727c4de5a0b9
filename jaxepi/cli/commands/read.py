"""`jaxepi read`: show how a file is understood."""

from typing import TYPE_CHECKING

from jaxepi.cli.command import command
from jaxepi.cli.options.files import FileOptions
from jaxepi.errors import recorded_warnings
from jaxepi.report.answer import Answer, Findings

if TYPE_CHECKING:
    import pandas as pd

    from jaxepi.data.cases import Cases


@command(uses_jax=False)
def read(source: FileOptions) -> Answer:
    """Show what is understood of a file of counts, and what is left out."""
    with recorded_warnings() as warnings:
        cases = source.read(preview=True)
    notes = [note for note in cases.notes if note not in warnings]
    table = cases.table()
    if cases.cumulative:
        table["new"] = cases.incidence().counts.ravel()
    elif (cases.counts < 0).any():
        cases.incidence()  # For its warning, which names the negative counts.
    findings: Findings | dict[str, Findings] = Findings(table=table, details=dict(notes=notes))
    if cases.groups is not None:
        rows, size = table.drop(columns="group"), len(cases)
        findings = {
            name: Findings(table=rows[place * size : (place + 1) * size], details=dict(notes=notes))
            for place, name in enumerate(cases.groups)
        }
    return Answer(
        f"Counts in {source.file.name}",
        f"{cases.name}: {cases._summary()}.",
        findings,
        result=cases,
        summary=None if cases.groups is None else _by_group(cases),
        figures=lambda: {"The counts as they were understood": cases.plot()},
        assumptions=notes,
        settings=source.settings() | dict(cumulative=cases.cumulative),
    )


def _by_group(cases: "Cases") -> "pd.DataFrame":
    import numpy as np
    import pandas as pd

    known = ~np.isnan(cases.counts)
    return pd.DataFrame(
        {
            "group": cases.groups,
            "first": cases.times[known.argmax(axis=1)],
            "last": cases.times[-1 - known[:, ::-1].argmax(axis=1)],
            "last total" if cases.cumulative else "total": cases._totals(),
            "unknown": (~known).sum(axis=1),
        }
    )
