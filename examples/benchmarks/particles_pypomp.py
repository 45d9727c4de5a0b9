"""pypomp's filter of London, for `particles.py`: `particles_pypomp.py ESTIMATES PARTICLES`.

It runs in its own environment. For each line that it reads, it prints one log likelihood.
"""

import sys

import jax
import pandas as pd
import pypomp
from pypomp.models.measles import model_001, uk_measles

published = pd.read_csv(sys.argv[1], index_col="town").loc["London"]
theta = pypomp.PompParameters({name: float(published[name]) for name in model_001.param_names})
london = uk_measles.UKMeasles.pomp("London", theta, model="001", clean=True)
for seed, _ in enumerate(sys.stdin):
    london.pfilter(J=int(sys.argv[2]), key=jax.random.key(seed))
    print(london.results()["logLik"].item(), flush=True)
