"""Run a page's snippets, and put what they print and plot into the page.

`python docs/_snippets.py` refreshes the pages whose snippets changed, or those that are named.
`tests/test_docs.py` runs the same snippets against what the pages show. CONTRIBUTING.md lists the
marks that a page may carry.
"""

import ast
import hashlib
import io
import os
import re
import shlex
import subprocess
import sys
import tempfile
import textwrap
import warnings
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import chdir, redirect_stderr, redirect_stdout
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from unittest.mock import patch

ROOT = Path(__file__).resolve().parent.parent
PLOTS = ROOT / "docs" / "plots"

_BLOCK = re.compile(
    r"^(?:<!-- (?P<marks>[a-z, ]+) -->\n)?```(?P<language>python|sh)\n(?P<code>.*?)^```\n"
    r"(?P<output>\n<!-- output -->\n.*?<!-- end -->\n)?",
    re.MULTILINE | re.DOTALL,
)
_NUMBER = r"-?\d(?:[\d,]*\d)?(?:\.\d+)?"
_QUOTE = re.compile(rf"({_NUMBER})(%?)<!-- (.+?)(?: ± ([\d.]+))? -->")
_STAMP = re.compile(r"\n<!-- `make docs` made the outputs, from the snippets (\w+)\. -->\n")
_WARNING = "JaxepiWarning: "


@dataclass
class Snippet:
    """`prose` is the text up to the next snippet, and `shown` what the page says is printed."""

    code: str
    is_python: bool
    marks: list[str]
    shown: str
    prose: str
    span: tuple[int, int]


@dataclass
class Output:
    """`quotes` has the text, the value and the tolerance of each number that the prose quotes."""

    printed: str = ""
    warnings: list[str] = field(default_factory=list)
    figures: list[Any] = field(default_factory=list)
    quotes: list[tuple[str, float, float]] = field(default_factory=list)

    def misquoted(self) -> list[str]:
        return [
            f"The text says {text}, but the value is {value:.5g}."
            for text, value, room in self.quotes
            if not _agrees(text, value, room)
        ]


def pages() -> list[Path]:
    found = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
    return [page for page in found if snippets(page.read_text("utf-8"))]


def snippets(text: str) -> list[Snippet]:
    blocks = [x for x in _BLOCK.finditer(text) if x["language"] == "python" or _commands(x["code"])]
    ends = [*(x.start() for x in blocks[1:]), len(text)]
    found = []
    for block, end in zip(blocks, ends, strict=False):
        shown = re.search(r"```text\n(.*?)```", block["output"] or "", re.DOTALL)
        found.append(
            Snippet(
                block["code"],
                block["language"] == "python",
                (block["marks"] or "").split(", "),
                shown[1].partition(_WARNING)[0] if shown else "",
                text[block.end() : end],
                (block.end() - len(block["output"] or ""), block.end()),
            )
        )
    return found


def is_fresh(text: str) -> bool:
    return _STAMP.findall(text) == [_fingerprint(text)]


def run(chosen: list[Snippet]) -> Iterator[tuple[Snippet, Output]]:
    """In the working folder, and in a process that has called `jaxepi.configure`."""
    import jaxepi
    from jaxepi.cli import command

    names: dict[str, Any] = dict(__name__="snippet")
    with patch.object(jaxepi, "configure"), patch.object(command, "_configure"):
        for snippet in chosen:
            output = _python(snippet.code, names) if snippet.is_python else _shell(snippet)
            for text, percent, expression, room in _QUOTE.findall(snippet.prose):
                value = float(eval(expression, names)) * (100 if percent else 1)
                output.quotes.append((text, value, float(room or 0)))
            yield snippet, output


def differences(snippet: Snippet, output: Output) -> list[str]:
    """Numbers may differ in their last digit. In a snippet that `varies`, only words count."""
    shown, printed = (re.split(f"({_NUMBER})", x) for x in (snippet.shown, output.printed))
    if "".join(shown[::2]).split() != "".join(printed[::2]).split():
        return [f"The page shows\n{snippet.shown}\nbut the snippet prints\n{output.printed}"]
    if "varies" in snippet.marks:
        return []
    return [
        f"The page shows {old}, but the snippet prints {new}."
        for old, new in zip(shown[1::2], printed[1::2], strict=True)
        if not _agrees(old, _number(new), _last_digit(old) + 1e-4 * abs(_number(old)))
    ]


def refresh(page: Path) -> list[str]:
    """Rewrite the page's outputs, and give the faults in what its prose quotes."""
    text = _STAMP.sub("", page.read_text("utf-8"))
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        results = list(run(snippets(text)))
    PLOTS.mkdir(exist_ok=True)
    for old in PLOTS.glob(f"{page.stem.lower()}-[0-9]*.png"):
        old.unlink()
    parts, done, drawn = [], 0, 0
    for snippet, output in results:
        said = [textwrap.fill(_WARNING + x, 100) for x in dict.fromkeys(output.warnings)]
        lines = [line.rstrip() for line in (*output.printed.rstrip().splitlines(), *said)]
        shown = ["\n".join(["```text", *lines, "```"])] * bool(lines)
        heading = re.findall(r"^#+ (.+)\n\n", text[: snippet.span[0]], re.MULTILINE)[-1]
        for figure in output.figures:
            drawn += 1
            _save(figure, path := PLOTS / f"{page.stem.lower()}-{drawn}.png")
            link = Path(os.path.relpath(path, page.parent)).as_posix()
            shown.append(f"![The snippet's plot: {heading}]({link})")
        region = "\n<!-- output -->\n" + "\n\n".join(shown) + "\n<!-- end -->\n"
        parts += [text[done : snippet.span[0]], region * bool(shown)]
        done = snippet.span[1]
    stamp = f"\n<!-- `make docs` made the outputs, from the snippets {_fingerprint(text)}. -->\n"
    page.write_text("".join([*parts, text[done:], stamp]), "utf-8")
    return [fault for _, output in results for fault in output.misquoted()]


def on_page_markdown(markdown: str, **_: Any) -> str:
    """An MkDocs hook that drops each quote's expression, where `x[a][b]` would read as a link."""
    return _QUOTE.sub(r"\1\2", markdown)


def _fingerprint(text: str) -> str:
    code = "".join(x.code + "shown" * ("shown" in x.marks) for x in snippets(text))
    return hashlib.sha256(code.encode()).hexdigest()[:8]


def _number(text: str) -> float:
    return float(text.replace(",", ""))


def _last_digit(text: str) -> float:
    return 10.0 ** -len(text.partition(".")[2])


def _agrees(text: str, value: float, room: float) -> bool:
    return abs(_number(text) - value) <= _last_digit(text) / 2 + room


def _commands(code: str) -> list[list[str]]:
    lines = code.replace("\\\n", " ").splitlines()
    return [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("jaxepi ")]


def _python(code: str, names: dict[str, Any]) -> Output:
    """A statement whose value is a figure shows it, as the last line of a notebook's cell does."""
    from matplotlib.figure import Figure

    from jaxepi import JaxepiWarning

    figures = []
    with warnings.catch_warnings(record=True) as said, redirect_stdout(io.StringIO()) as printed:
        warnings.simplefilter("always", JaxepiWarning)
        for statement in ast.parse(code).body:
            if not isinstance(statement, ast.Expr):
                exec(compile(ast.Module([statement], []), "<snippet>", "exec"), names)
                continue
            value = eval(compile(ast.Expression(statement.value), "<snippet>", "eval"), names)
            figures += [value] * isinstance(value, Figure)
    ours = [str(x.message) for x in said if x.category is JaxepiWarning]
    return Output(printed.getvalue(), ours, figures)


def _shell(snippet: Snippet) -> Output:
    from jaxepi.cli import app

    printed, errors = io.StringIO(), io.StringIO()
    with redirect_stdout(printed), redirect_stderr(errors), patch.dict(os.environ, COLUMNS="100"):
        for words in _commands(snippet.code):
            try:
                app.main(words)
            except SystemExit as stop:
                if stop.code:
                    raise RuntimeError(f"jaxepi {shlex.join(words)}: {errors.getvalue()}") from None
    if "shown" not in snippet.marks:
        return Output()
    said = re.findall(r"^Warning: (.+?)(?=^Warning: |^Wrote |\Z)", errors.getvalue(), re.M | re.S)
    return Output(printed.getvalue(), [" ".join(x.split()) for x in said])


def _save(figure: Any, path: Path) -> None:
    """With a palette, which makes the file a third as large."""
    from PIL import Image

    figure.savefig(drawn := io.BytesIO(), dpi=90)
    Image.open(drawn).convert("RGB").quantize(method=Image.Quantize.FASTOCTREE).save(path)


def main(named: list[Path]) -> None:
    chosen = named or [page for page in pages() if not is_fresh(page.read_text("utf-8"))]
    if len(chosen) == 1:
        import jaxepi

        jaxepi.configure()
        print(f"Running {chosen[0]}", flush=True)
        sys.exit("\n".join(f"{chosen[0]}: {x}" for x in refresh(chosen[0].resolve())) or None)
    # A process for each page, so that no page leans on another.
    with ThreadPoolExecutor(2) as pool:
        codes = list(pool.map(lambda x: subprocess.call([sys.executable, __file__, x]), chosen))
    sys.exit(any(codes))


if __name__ == "__main__":
    main([Path(word) for word in sys.argv[1:]])
