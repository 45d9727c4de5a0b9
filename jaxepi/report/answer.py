"""A command's answer, in the one form that the terminal, JSON and the HTML page all show."""

import base64
import io
import math
import os
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from importlib.resources import files
from typing import TYPE_CHECKING, Any

from jaxepi.results.writing import replacing
from jaxepi.version import __version__

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from jaxepi.results.base import Saveable

_MOST_ROWS = 2000
_DIRECTION_OVERRIDES = frozenset("\u202a\u202b\u202c\u202d\u202e\u2066\u2067\u2068\u2069")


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
            for group, own in groups.items()
            for name, numbers in own.estimates.items()
        )
        frames = [estimates.drop(columns="group", errors="ignore") if single else estimates]
        rows = {group: own.table for group, own in groups.items() if own.table is not None}
        if self.summary is not None:
            frames.append(self.summary)
        elif rows:
            frames.append(rows[None] if single else pd.concat(rows, names=["group"]).reset_index(0))
        return [frame for frame in frames if len(frame)]


def write_page(
    path: str | os.PathLike[str], answers: Sequence[Answer], warnings: Sequence[str], command: str
) -> None:
    """Write the self-contained HTML report."""
    import jinja2

    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    environment.filters.update(shown=shown, printable=printable)
    template = environment.from_string(files(__package__).joinpath("page.html").read_text("utf-8"))
    page = template.render(
        title=answers[0].title if len(answers) == 1 else "A tour of jaxepi",
        sections=[_section(answer) for answer in answers],
        warnings=warnings,
        command=command,
        version=__version__,
    )
    with replacing(path) as scratch:
        scratch.write_text(page, "utf-8")


def _section(answer: Answer) -> Mapping[str, Any]:
    tables = [
        dict(columns=table.columns, rows=table.head(_MOST_ROWS).values.tolist(), size=len(table))
        for table in (frame.astype(object) for frame in answer.tables())
    ]
    images = [_image(caption, figure) for caption, figure in answer.figures().items()]
    return dict(answer=answer, tables=tables, images=images)


def _image(caption: str, figure: "Figure") -> Mapping[str, Any]:
    png = io.BytesIO()
    figure.savefig(png, format="png", dpi=130)
    data = base64.b64encode(png.getvalue()).decode()
    return dict(caption=caption, data=data, width=round(figure.get_figwidth() * 100))


def printable(text: object) -> str:
    """Text with its control characters spelt out, so that it cannot command a terminal."""
    return "".join(
        c.encode("unicode_escape").decode()
        if (unicodedata.category(c) in ("Cc", "Cs") and c != "\n") or c in _DIRECTION_OVERRIDES
        else c
        for c in str(text)
    )


def shown(value: Any) -> str:
    """A table cell: numbers to four figures, whole counts in full, and a dash for none."""
    from jaxepi.results.base import plain  # It brings NumPy, which `--help` need not wait for.

    if isinstance(value, float) and math.isinf(value):
        return "∞" if value > 0 else "-∞"
    value = plain(value)
    if value is None:
        return "–"
    if isinstance(value, float):
        return f"{value:,.0f}" if 1000 <= abs(value) < 1e15 else f"{value:.4g}"
    return printable(value)
