"""The self-contained HTML report."""

import base64
import io
import os
from collections.abc import Mapping, Sequence
from importlib.resources import files
from typing import TYPE_CHECKING, Any

import jinja2

from jaxepi.report.answer import Answer
from jaxepi.report.text import printable, shown
from jaxepi.results.writing import replacing
from jaxepi.version import __version__

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_ROWS = 2000


def write_page(
    path: str | os.PathLike[str], answers: Sequence[Answer], warnings: Sequence[str], command: str
) -> None:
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
