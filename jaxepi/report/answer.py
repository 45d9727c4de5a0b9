"""What a command found, in the one form that the terminal, JSON and the HTML page all show."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from jaxepi.results.base import Saveable


@dataclass
class Findings:
    """The numbers for one series.

    Attributes:
        estimates: For each quantity its `value`, and any of `lower`, `upper`, `sd`, `ess`, `rhat`.
        table: Usually a row for each time, under `date` or `time`.
        details: More keys for the JSON object.
    """

    estimates: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    table: "pd.DataFrame | None" = None
    details: Mapping[str, Any] = field(default_factory=dict)


@dataclass
class Answer:
    """A command's whole answer.

    Attributes:
        sentence: The answer in plain words.
        findings: The numbers or, with `--by`, the numbers for each group.
        result: What `--out` saves.
        csv: Gives the table for `--out x.csv`, if that is not the result's own.
        summary: A table for people, in place of the findings' tables.
        figures: Draws the report's plots, by caption. It is only called for a report.
        assumptions: What the answer rests on. The terminal and the report both show them.
        settings: What is needed to make the result again, with the seed.
    """

    title: str
    sentence: str
    findings: Findings | Mapping[str, Findings]
    _: KW_ONLY
    result: "Saveable | None" = None
    csv: "Callable[[], pd.DataFrame] | None" = None
    summary: "pd.DataFrame | None" = None
    figures: "Callable[[], Mapping[str, Figure]]" = dict
    assumptions: Sequence[str] = ()
    settings: Mapping[str, Any] = field(default_factory=dict)

    def tables(self) -> "list[pd.DataFrame]":
        """The estimates and then the rows, for people, with groups stacked."""
        import pandas as pd

        single = isinstance(self.findings, Findings)
        groups: Any = {None: self.findings} if single else self.findings
        estimates = pd.DataFrame(
            dict(group=group, quantity=name) | dict(numbers)
            for group, found in groups.items()
            for name, numbers in found.estimates.items()
        )
        frames = [estimates.drop(columns="group", errors="ignore") if single else estimates]
        rows = {group: found.table for group, found in groups.items() if found.table is not None}
        if self.summary is not None:
            frames.append(self.summary)
        elif rows:
            frames.append(rows[None] if single else pd.concat(rows, names=["group"]).reset_index(0))
        return [frame for frame in frames if len(frame)]
