"""What a command says, it says in its own flags."""

import ast
import re
from pathlib import Path

import pytest

from jaxepi.cli.advice import in_flags

ROOT = Path(__file__).parents[2]
PINNED = re.findall(r"^jaxepi (\w+) (--.*)$", (ROOT / "tests/public_api.txt").read_text(), re.M)
FLAGS = {
    name: re.findall(r"--[\w-]+", " ".join(x for own, x in PINNED if own == name))
    for name, _ in PINNED
}


def messages():
    """Every sentence in the library's strings, with 7 for what is filled in."""
    for path in sorted((ROOT / "jaxepi").rglob("*.py")):
        nodes = list(ast.walk(ast.parse(path.read_text()))) * ("cli" not in path.parts)
        inner = {id(x.value) for x in nodes if isinstance(x, ast.Expr)}
        inner |= {id(part) for x in nodes if isinstance(x, ast.JoinedStr) for part in x.values}
        for node in nodes:
            if isinstance(node, ast.Constant | ast.JoinedStr) and id(node) not in inner:
                parts = getattr(node, "values", [node])
                text = "".join(str(x.value) if isinstance(x, ast.Constant) else "7" for x in parts)
                if " " in text and text.endswith(".") and "--" not in text:
                    yield text


def test_every_message_names_flags_that_exist_or_says_what_needs_python():
    texts = list(messages())
    assert len(texts) > 500 and len(FLAGS) > 10
    for flags in FLAGS.values():
        for text in texts:
            said, _, python = in_flags(text, flags).partition(" (Only in Python: ")
            said = re.sub("`jaxepi [^`]+`", "", said)
            assert set(re.findall(r"--[\w-]+", said)) <= set(flags), text
            left = re.findall(
                r"`[^`]+`|\b[a-z_]+=(?=[^\s=])|jaxepi\.\w+|\b(?!Beta|Gamma)[A-Z][a-z]\w+\(", said
            )
            assert all(term in python for term in left), text


@pytest.mark.parametrize(
    ("command", "python", "typed"),
    [
        ("fit", "Give particles=4000, or more.", "Give --particles 4000, or more."),
        ("fit", "Raise `target_accept` to 0.95.", "Raise --target-accept to 0.95."),
        ("fit", "Use sampler='nuts'.", "Use --sampler nuts."),
        ("fit", "Give start='2020-03-01'.", "Give --start 2020-03-01."),
        ("fit", "Give it weekday=True.", "Give it --weekday."),
        ("fit", "Let a rate drift with RandomWalk.", "Let a rate drift with --walk."),
        ("fit", "Give priors to jaxepi.sample.", "Give priors to `jaxepi fit --bayes`."),
        ("fit", "Lower `rtol` or `level`.", "Lower `rtol` or --level. (Only in Python: `rtol`.)"),
        (
            "rt",
            "`mean_range` bounds it. Give `mean_error`.",
            "--si-mean-range bounds it. Give --si-mean-error.",
        ),
        ("simulate", "Give jaxepi.ChainBinomial step=0.5, or none.", "Give --step 0.5, or none."),
        ("simulate", "Raise `max_events` in jaxepi.Gillespie.", "Raise --max-events."),
        ("fit", "There is no column 'level=3' in runs/start=1/a.csv, nor a filter's.", None),
        ("fit", "gamma needs --set gamma=VALUE, or --free gamma.", None),
        ("fit", "a.py failed to run. InputError: `noise` is the name of a parameter.", None),
    ],
)
def test_keywords_become_flags_and_the_users_words_stay(command, python, typed):
    assert in_flags(python, FLAGS[command]) == (typed or python)


def test_errors_and_warnings_are_both_reworded(cli, tmp_path):
    (path := tmp_path / "counts.csv").write_text("day,cases\n1,1\n2,2\n3,2\n4,4\n5,5\n")
    assert "--level must lie between" in cli("r0", path, "--infectious-period 3 --level 95").err
    said = cli("r0", path, "--infectious-period 3 --json").json()["warnings"]
    assert "--min-window" in " ".join(said) and "`" not in " ".join(said)


@pytest.mark.medium
def test_a_fit_that_one_start_found_gets_more_unless_their_number_was_given(cli, tmp_path):
    (model := tmp_path / "mine.py").write_text(
        "import jax.numpy as jnp\nfrom jaxepi import Flow, Model\n"
        "def rate(t, x, p):\n"
        "    return jnp.where(abs(p.u - 5.5) < 0.5, 0.2 * p.u - 0.9, 0.4)\n"
        "model = Model(dict(death=Flow('A', 'D', rate)), ['u'])\n"
    )
    rows = (f"{day},{1000 * 0.82**day + (-1) ** day:.1f}\n" for day in range(9))
    (path := tmp_path / "alive.csv").write_text("day,alive\n" + "".join(rows))
    words = "fit", model, path, "--observe A --initial A=1000 --free u=5.4 --bounds u=0:24 --json"
    (said,) = cli(*words, "--starts 12").json()["warnings"]
    assert said.startswith("Only one of 12 starts") and said.endswith("Raise --starts.")
    assert cli(*words).json()["warnings"] == []
