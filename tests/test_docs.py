"""Run the manual, and hold what it shows and quotes to what its snippets give."""

import re

import pytest

from docs import _snippets as manual

PAGE = """# A page

```python
share = 2 / 3
print(f"share {share:.3f}")
```

<!-- output -->
```text
share 0.667
```
<!-- end -->

That is 67%<!-- share -->, or about 1,990<!-- 3000 * share ± 10 --> of 3,000.
"""


def name(page):
    return str(page.relative_to(manual.ROOT))


def cases():
    for page in manual.pages():
        every = manual.snippets(page.read_text("utf-8"))
        if quick := [snippet for snippet in every if "slow" not in snippet.marks]:
            yield pytest.param(quick, id=name(page))
        if quick != every:
            yield pytest.param(every, id=f"{name(page)}, whole", marks=pytest.mark.slow)


def faults(snippets):
    return [
        fault
        for snippet, output in manual.run(snippets)
        for fault in (*manual.differences(snippet, output), *output.misquoted())
    ]


@pytest.mark.parametrize("snippets", list(cases()))
def test_each_page_shows_and_quotes_what_its_snippets_give(
    snippets, request, tmp_path, monkeypatch
):
    if any("slow" in snippet.marks for snippet in snippets):
        monkeypatch.setenv("JAXEPI_DATA", str(request.getfixturevalue("shared_data") / "upstream"))
    monkeypatch.chdir(tmp_path)
    assert not faults(snippets)


@pytest.mark.parametrize(
    ("old", "new", "count"),
    [
        ("", "", 0),
        ("67%", "66%", 1),
        ("1,990", "1,980", 1),
        ("share 0.667", "share 0.664", 1),
        ("share 0.667", "part 0.667", 1),
        ("2 / 3", "3 / 4", 3),
    ],
)
def test_a_wrong_output_or_quotation_is_found(old, new, count):
    assert len(faults(manual.snippets(PAGE.replace(old, new)))) == count


def test_the_outputs_are_from_the_present_snippets_and_every_plot_is_shown():
    texts = {name(page): page.read_text("utf-8") for page in manual.pages()}
    assert not [page for page, text in texts.items() if not manual.is_fresh(text)], "make docs"
    linked = set(re.findall(r"plots/([\w-]+\.png)", "".join(texts.values())))
    assert linked == {path.name for path in manual.PLOTS.iterdir()}


def test_the_tutorial_and_each_guide_open_with_a_question():
    for page in [manual.ROOT / "docs/tutorial.md", *(manual.ROOT / "docs/guide").glob("*.md")]:
        assert "?" in page.read_text("utf-8").split("\n\n")[1], name(page)
