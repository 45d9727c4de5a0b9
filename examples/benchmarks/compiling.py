"""How much longer each engine takes to compile 50 Erlang stages than 5.

python examples/benchmarks/compiling.py [ode] [sde] [binomial] [gillespie] [reed-frost]
"""

import subprocess
import sys
import time

import jax

import jaxepi

METHODS, STAGES, REPEATS = ("ode", "sde", "binomial", "gillespie", "reed-frost"), (5, 50), 2


def compile_seconds(method: str, stages: int) -> float:
    """The first call less the second, once imports and the trial of the tuned path are over."""
    jaxepi.configure(cache=False)
    jaxepi.simulate(jaxepi.si(), dict(beta=1), dict(S=9, I=1), days=2)
    engine = jaxepi.ChainBinomial(step=1) if method == "binomial" else method
    model, spent = jaxepi.sir(infectious_stages=stages), []
    for _ in range(2):
        began, rates = time.perf_counter(), dict(beta=0.5, gamma=0.1)
        run = jaxepi.simulate(
            model, rates, dict(S=9990, I1=10), days=100, method=engine, replicates=100
        )
        jax.block_until_ready(run)
        spent.append(time.perf_counter() - began)
    return spent[0] - spent[1]


def in_new_process(method: str, stages: int) -> float:
    command = [sys.executable, sys.argv[0], "--measure", method, str(stages)]
    return float(subprocess.check_output(command))


if __name__ == "__main__":
    if sys.argv[1:2] == ["--measure"]:
        print(compile_seconds(sys.argv[2], int(sys.argv[3])))
        sys.exit()
    for method in sys.argv[1:] or METHODS:
        turns = [[in_new_process(method, stages) for stages in STAGES] for _ in range(REPEATS)]
        few, many = map(min, zip(*turns, strict=True))
        print(f"{method}: {few:.1f} s and {many:.1f} s, ratio {many / few:.1f}×", flush=True)
