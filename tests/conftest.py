import gc
import json
import os
from dataclasses import dataclass
from pathlib import Path

import jax
import pytest
from hypothesis import HealthCheck, settings

import jaxepi

ROOT = Path(__file__).parent.parent

gc.set_threshold(100_000)  # Tracing makes so many objects that collecting took an eighth of a run.
jaxepi.configure(cpu_devices=2, cache=ROOT / ".compiled_cache")
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=25,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared_data():
    """Real data and reference answers, which are not part of the repository."""
    if not (folder := os.environ.get("JAXEPI_TEST_DATA")) or not Path(folder).is_dir():
        stop = pytest.fail if os.environ.get("CI") == "true" else pytest.skip
        stop("JAXEPI_TEST_DATA names no folder of reference data. See CONTRIBUTING.md.")
    return Path(folder).resolve()


@pytest.fixture
def compilations():
    """The names of the programs that are lowered for compiling during a test."""
    names = []

    def note(event, seconds, **about):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            names.append(about.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(note)
    yield names
    jax.monitoring.unregister_event_duration_listener(note)


@dataclass
class Outcome:
    status: int
    out: str
    err: str

    def json(self):
        assert self.status == 0, self.err
        return json.loads(self.out)


@pytest.fixture
def cli(capsys, monkeypatch):
    """Run the program in this process: `cli("read --json", path)`. Text is split at spaces."""
    from jaxepi.cli import app, command

    monkeypatch.setattr(command, "_configure", lambda: None)

    def run(*parts):
        words = [w for p in parts for w in (p.split() if isinstance(p, str) else [str(p)])]
        with pytest.raises(SystemExit) as stop:
            app.main(words)
        return Outcome(stop.value.code, *capsys.readouterr())

    return run
