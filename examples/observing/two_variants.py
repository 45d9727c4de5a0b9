"""Two variants from simulated cases, sequences and a serosurvey, and what a measure averted."""

from numpyro.distributions import Beta, LogNormal

import jaxepi
from jaxepi import Binomial, Flow, Observed, Poisson, Steps

jaxepi.configure()
to_a = Flow("S", "A", lambda t, x, p: p.mixing * p.a * x.A / x.N, new_infection=True)
to_b = Flow("S", "B", lambda t, x, p: p.mixing * p.b * x.B / x.N, new_infection=True)
ends = {f"end_{name}": Flow(name, "R", lambda t, x, p: 0.25) for name in "AB"}
model = jaxepi.Model(dict(to_a=to_a, to_b=to_b) | ends, ["a", "b", "mixing"])
weeks, both = range(7, 85, 7), ["to_a", "to_b"]
counts = [59, 122, 332, 808, 1987, 4460, 2592, 1537, 792, 413, 217, 114]
of_b = [2, 10, 16, 34, 59, 76, 80, 80, 88, 86, 91, 91]
cases = Observed(counts, weeks, incidence=both, reporting=Beta(2, 3), noise=Poisson(), name="cases")
sequences = Observed(of_b, weeks, incidence="to_b", out_of=both, noise=Binomial(100))
survey = Observed([859], [70], prevalence="R", noise=Binomial(2000))
rates = dict(a=LogNormal(-1, 0.3), b=LogNormal(-1, 0.3), mixing=Steps([42], [1, Beta(2, 2)]))
initial = dict(S=99_949, A=50, B=1)
posterior = jaxepi.sample(model, rates, initial, [cases, sequences, survey], start=0)
print(posterior)
print(posterior.compare({"no measure": dict(mixing=1)}, days=84))
