import json

import pytest

from jaxepi.report import selftest


def only(monkeypatch, *names):
    checks = selftest.checks
    monkeypatch.setattr(selftest, "checks", lambda: {name: checks()[name] for name in names})


def test_it_says_which_path_is_in_use_and_how_fast(cli, monkeypatch):
    only(monkeypatch, "ODE")
    found = cli("selftest --json").json()
    assert found["ok"] and found["settings"]["path"] == "tuned"
    assert [row["precision"] for row in found["table"]] == ["float64", "float32"]
    assert all(row["again (s)"] > 0 for row in found["table"])


def test_an_engine_that_is_one_percent_off_is_a_mismatch(cli, monkeypatch):
    from jaxepi.simulation.chain import draws

    only(monkeypatch, "chain binomial")
    monkeypatch.setattr(draws, "chance", lambda x, right=draws.chance: right(1.01 * x))
    done = cli("selftest --json")
    assert done.status == 1
    assert [row["result"] for row in json.loads(done.out)["table"]] == ["mismatch"] * 2


@pytest.mark.slow
def test_every_check_passes(cli):
    done = cli("selftest")
    assert done.status == 0 and "18 of 18 checks" in done.out and "the tuned path" in done.out
