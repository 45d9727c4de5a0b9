import re
import shutil
import subprocess

import pandas as pd
import pytest

import jaxepi
from jaxepi.cli import output
from jaxepi.report.answer import Answer, Findings, write_page

MARKUP = "<script>document.title='ran'</script><img src=x>$\\bad{$\x1b[31m"


@pytest.fixture
def answer():
    cases = jaxepi.Cases([[1, 2], [3, 4]], groups=[MARKUP, "b"], name=MARKUP)
    return Answer(
        MARKUP,
        MARKUP,
        {MARKUP: Findings({MARKUP: dict(value=1.5)}, pd.DataFrame({MARKUP: [MARKUP]}))},
        figures=lambda: {MARKUP: cases.plot()},
        assumptions=[MARKUP],
    )


def test_a_page_is_self_contained_and_a_users_text_stays_text(answer, tmp_path):
    write_page(tmp_path / "page.html", [answer], [MARKUP], MARKUP)
    page = (tmp_path / "page.html").read_text()
    assert "<script" not in page and "\x1b" not in page and "&lt;script&gt;" in page
    assert re.findall(r'(?:src|href)="(.{14})', page) == ["data:image/png"]


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("chromium"), reason="Chromium is not installed.")
def test_a_browser_shows_that_text_and_runs_none_of_it(answer, tmp_path):
    write_page(page := tmp_path / "page.html", [answer], [MARKUP], MARKUP)
    flags = "--headless --no-sandbox --disable-gpu --disable-background-networking --dump-dom"
    command = ["chromium", *flags.split(), f"--user-data-dir={tmp_path}", page.as_uri()]
    shown = subprocess.run(command, capture_output=True, text=True, timeout=120).stdout
    assert "<title>&lt;script&gt;" in shown and shown.count("<img") - shown.count("<img src=x") == 1


def test_a_users_text_cannot_command_the_terminal(answer, capsys):
    output.show(answer)
    output.complain("Warning", MARKUP)
    for printed in capsys.readouterr():
        assert "\x1b" not in printed and "\\x1b[31m" in printed
