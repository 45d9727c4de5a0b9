"""Rt for 5,570 series of 1,000 days, the size of Brazil's municipalities, beside EpiEstim.

    python examples/benchmarks/rt.py cori       # Cori's method; needs R with EpiEstim
    python examples/benchmarks/rt.py renewal    # the default, for 1,000 series of 119 days
    python examples/benchmarks/rt.py --scaling  # each method's time and memory at 10× the length

`--quick` takes 100 series. `--against=FOLDER` times the renewal method beside that of another
checkout.
"""

import atexit
import os
import shutil
import subprocess
import sys
import tempfile
import time
import tracemalloc
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from harness import Row, Timed, main

import jaxepi

if "--quick" in sys.argv:
    os.environ["JAXEPI_BENCHMARK_QUICK"] = "1"  # The harness measures in new processes.
QUICK = "JAXEPI_BENCHMARK_QUICK" in os.environ
SERIES, SAMPLE, DAYS = (100, 2, 1000) if QUICK else (5570, 10, 1000)
RENEWALS = 100 if QUICK else 1000
INTERVAL = jaxepi.SerialInterval(mean=4.7, sd=2.9)

# R stays running, so that its start and the reading of the counts are not timed.
EPIESTIM = """
suppressMessages(library(EpiEstim))
folder <- commandArgs(TRUE)[1]
counts <- as.matrix(read.csv(file.path(folder, "counts.csv"), header = FALSE))
starts <- 2:(ncol(counts) - 6)
config <- make_config(list(mean_si = 4.7, std_si = 2.9, t_start = starts, t_end = starts + 6))
requests <- file("stdin", "r")
while (length(readLines(requests, 1))) {
  found <- lapply(seq_len(nrow(counts)), function(i)
    suppressWarnings(estimate_R(as.numeric(counts[i, ]), "parametric_si", config = config))$R)
  writeBin(unlist(lapply(found, function(x) t(x[, 3:11]))), file.path(folder, "found.bin"))
  cat("done\n")
  flush(stdout())
}
"""

CHECKOUT = """
import sys, numpy as np, jaxepi
options = dict(method="renewal", delay=jaxepi.Delay(5.5, 3), progress=False)
for _ in sys.stdin:
    found = jaxepi.estimate_rt(np.load("counts.npy"), dict(mean=4.7, sd=2.9), **options)
    np.save("found.npy", found.value)
    print("done", flush=True)
"""

warnings.simplefilter("ignore", jaxepi.JaxepiWarning)


def municipalities(series: int, days: int) -> np.ndarray:
    """Waves of Poisson counts, from under one case a week to thousands a day."""
    rng, counts = np.random.default_rng(0), np.empty((series, days))
    for row in counts:
        size, phase, period = rng.lognormal(1.5, 1.8), rng.uniform(0, 7), rng.uniform(120, 300)
        row[:] = rng.poisson(
            size * np.exp(1.5 * np.sin(phase + 2 * np.pi * np.arange(days) / period))
        )
        row[0] = 1
    return counts


def ours(size: int) -> Timed:
    counts = municipalities(SERIES, DAYS * size)
    return Timed(lambda: jaxepi.estimate_rt(counts, INTERVAL, overdispersion=False, progress=False))


def reports(series: int) -> np.ndarray:
    """Waves of about 200 cases a day for 119 days, with weekday effects and a dispersion of 10."""
    rng, days = np.random.default_rng(0), np.arange(119)
    phases, periods = rng.uniform(0, 7, (series, 1)), rng.uniform(60, 150, (series, 1))
    week = np.resize([1.3, 1.2, 1.1, 1.1, 1.0, 0.8, 0.5], len(days))
    means = 200 * week * np.exp(np.sin(phases + 2 * np.pi * days / periods))
    return rng.poisson(means * rng.gamma(10, 0.1, means.shape)).astype(float)


def by_renewal(counts: np.ndarray) -> jaxepi.RtEstimate:
    return jaxepi.estimate_rt(counts, INTERVAL, delay=jaxepi.Delay(5.5, 3), progress=False)


def renewal(size: int) -> Timed:
    return Timed(partial(by_renewal, reports(RENEWALS * size)))


def other_checkout(folder: str) -> Timed:
    work = Path(tempfile.mkdtemp())
    atexit.register(shutil.rmtree, work)
    np.save(work / "counts.npy", reports(RENEWALS)[: RENEWALS // 20])
    pipes: Any = dict(stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
    path = os.environ | dict(PYTHONPATH=str(Path(folder).resolve()))
    peer = subprocess.Popen([sys.executable, "-c", CHECKOUT], cwd=work, env=path, **pipes)
    atexit.register(peer.communicate)

    def call() -> np.ndarray:
        print(file=peer.stdin, flush=True)
        if peer.stdout.readline() != "done\n":
            raise SystemExit(f"The checkout in {folder} stopped.")
        return np.load(work / "found.npy")

    return Timed(call, 1 / 20)


def closeness(name: str, found: Any) -> str:
    if name == "jaxepi":
        return f"{found.reliable.sum():,} reliable days"
    own = by_renewal(reports(RENEWALS)[: len(found)])
    error = np.median(np.abs(own.value - found) / (own.upper - own.lower))
    assert error < 0.05, error
    return f"{len(found)} series timed; the median difference is {error:.1%} of an interval"


def epiestim() -> Timed:
    folder = Path(tempfile.mkdtemp())
    atexit.register(shutil.rmtree, folder)
    np.savetxt(folder / "counts.csv", municipalities(SAMPLE, DAYS), "%d", ",")
    (folder / "peer.R").write_text(EPIESTIM)
    pipes: Any = dict(stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
    zone = os.environ | dict(TZ="UTC")  # Otherwise R asks systemd, which a container lacks.
    r = subprocess.Popen(["Rscript", folder / "peer.R", folder], env=zone, **pipes)
    atexit.register(r.communicate)

    def call() -> np.ndarray:
        print(file=r.stdin, flush=True)
        if r.stdout.readline() != "done\n":
            raise SystemExit("R stopped. Is EpiEstim installed (Debian: r-cran-epiestim)?")
        return np.fromfile(folder / "found.bin").reshape(SAMPLE, DAYS - 7, 9)

    return Timed(call, SAMPLE / SERIES)


def agreement(name: str, found: Any) -> str:
    if name == "jaxepi":
        return f"{np.isfinite(found.value).sum():,} windows"
    data = jaxepi.estimate_rt(municipalities(SAMPLE, DAYS), INTERVAL, overdispersion=False)
    data = data.to_xarray()
    own = np.dstack([data["value"], data["sd"], data["quantiles"]])[:, 7:]
    error = np.abs(own / found - 1).max()
    assert error < 1e-8, error
    return f"{SAMPLE} series timed; means, sds and quantiles agree to {error:.0e}"


def cost(call: Callable[[], jaxepi.RtEstimate]) -> tuple[float, float, float]:
    """The least seconds of three calls, and the megabytes at the peak and in the result."""
    seconds = []
    for _ in range(3):
        began = time.perf_counter()
        call()
        seconds.append(time.perf_counter() - began)
    tracemalloc.start()
    result = call()
    kept, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    del result
    return min(seconds), peak / 1e6, kept / 1e6


def scaling() -> None:
    series = SERIES // 10
    for method in "cori", "wallinga-teunis", "kernel":
        for days in DAYS, 10 * DAYS:
            counts = municipalities(series, days)
            options: Any = dict(serial_interval=INTERVAL)
            if method == "cori":
                options["overdispersion"] = False
            if method == "kernel":
                options = dict(deaths=np.floor(counts / 50), population=1e10, bandwidth="published")
            call = partial(jaxepi.estimate_rt, counts, method=method, progress=False, **options)
            seconds, peak, kept = cost(call)
            print(
                f"{method}, {series} series of {days:,} days: {seconds:.3g} s, "
                f"peak {peak:.0f} MB, of which the result is {kept:.0f} MB",
                flush=True,
            )


if __name__ == "__main__":
    if "--scaling" in sys.argv:
        scaling()
    else:
        peers = dict(EpiEstim=epiestim) if shutil.which("Rscript") else {}
        if not peers and "--measure" not in sys.argv:
            print("Rscript was not found, so EpiEstim is left out.")
        folders = [x.partition("=")[2] for x in sys.argv if x.startswith("--against=")]
        others = {folder: partial(other_checkout, folder) for folder in folders}
        repeats = 1 if QUICK else 3
        main(
            dict(
                cori=Row(ours, peers, agreement, repeats),
                renewal=Row(renewal, others, closeness, repeats),
            )
        )
