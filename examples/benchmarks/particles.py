"""One particle filter of measles in London, beside pypomp's.

python examples/benchmarks/particles.py --data=FOLDER --pypomp=PYTHON [--quick]

FOLDER is that of `examples/measles.py`, and PYTHON belongs to an environment that has pypomp.
"""

import os
import subprocess
import sys
from functools import partial
from pathlib import Path

from harness import Row, Timed, main

import jaxepi

sys.path.append(str(Path(__file__).parent.parent))
import measles

PARTICLES = 5000
GIVEN = dict(word[2:].split("=", 1) for word in sys.argv if word.startswith("--") and "=" in word)


def ours(size: int) -> Timed:
    inputs, how = measles.town(Path(GIVEN["data"]), "London"), dict(start=0, method=measles.DAILY)
    return Timed(partial(jaxepi.log_likelihood, *inputs, **how, particles=PARTICLES * size))


def pypomp(wide: bool) -> Timed:
    script = Path(__file__).with_name("particles_pypomp.py")
    peer = subprocess.Popen(
        [GIVEN["pypomp"], script, Path(GIVEN["data"]) / "he2010_estimates.csv", str(PARTICLES)],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
        env=os.environ | dict(JAX_ENABLE_X64=str(wide)),
    )

    def run() -> float:
        print(file=peer.stdin, flush=True)
        return float(peer.stdout.readline())

    return Timed(run)


if __name__ == "__main__":
    if not {"data", "pypomp"} <= set(GIVEN):
        sys.exit(__doc__)
    peers = {"pypomp, float64": partial(pypomp, True), "pypomp, float32": partial(pypomp, False)}
    main(dict(london=Row(ours, peers, lambda _, found: f"log likelihood {found:.1f}")))
