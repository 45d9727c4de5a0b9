"""A disease that mosquitoes carry, seen only in simulated wastewater with a limit of detection."""

import jax.numpy as jnp
from numpyro.distributions import HalfNormal, LogNormal

import jaxepi
from jaxepi import Delay, Flow, Observed

jaxepi.configure()
infection = Flow("S", "I", lambda t, x, p: p.bites * x.W / x.N, new_infection=True)
uptake = Flow("V", "W", lambda t, x, p: p.bites * x.I / x.N, new_infection=True)
ends = dict(recovery=Flow("I", "R", lambda *_: 1 / 6), turnover=Flow("W", "V", lambda *_: 1 / 12))
model = jaxepi.Model(dict(infection=infection, uptake=uptake) | ends, ["bites"], outside=["V", "W"])
copies = [0, 0, 0, 21, 95, 420, 812, 3258, 4794, 3627, 2432, 1196, 662, 250, 265, 144, 31, 0]
shed = dict(prevalence=lambda t, x, p: p.load * x.I / x.N, delay=Delay(5, 3))
assay = dict(noise=lambda mean, p: LogNormal(jnp.log(mean), p.sd), below=20)
wastewater = Observed(copies, range(7, 127, 7), **shed, **assay, name="copies per ml")
unknown = dict(bites=LogNormal(-1.5, 0.5), load=LogNormal(10, 1), sd=HalfNormal(0.5))
posterior = jaxepi.sample(model, unknown, dict(S=50_000, I=5, V=100_000), wastewater, start=0)
print(posterior)
posterior.plot(log=True).savefig("wastewater.png")
