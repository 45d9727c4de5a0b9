"""Simulated cases in three bands of a model with 16 ages, and the share reported in each."""

import numpy as np
import pandas as pd
from numpyro.distributions import Beta, LogNormal

import jaxepi

jaxepi.configure()
ages = [f"{age}-{age + 4}" for age in range(0, 75, 5)] + ["75+"]
model = jaxepi.stratify(jaxepi.seir(), dict(age=ages))
contacts = 0.1 + 0.6 ** abs(np.subtract.outer(range(16), range(16)))
table = pd.DataFrame(index=range(14, 169, 14))
table["0-19"] = [5, 75, 421, 1448, 5730, 6110, 2772, 459, 140, 36, 9, 2]
table["20-64"] = [57, 421, 3149, 14295, 36408, 40256, 7852, 2964, 718, 144, 26, 4]
table["65+"] = [49, 345, 1861, 7747, np.nan, 24483, 10742, 2822, 559, 98, 38, 6]
shares, noise = Beta(2, 3).expand([3]), jaxepi.NegativeBinomial(LogNormal(3, 1))
cases = jaxepi.Observed(table, incidence="onset", by="age", reporting=shares, noise=noise)
rates = dict(beta=LogNormal(-2.5, 0.5), sigma=1 / 3, gamma=1 / 4, contacts=contacts)
posterior = jaxepi.sample(model, rates, dict(S=[60_000] * 16, I=[5] * 16), cases, start=0)
print(posterior)
posterior.plot().savefig("cases_by_age.png")
