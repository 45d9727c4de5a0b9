"""The steps of `jaxepi demo`."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpyro.distributions import Gamma, LogNormal

from jaxepi.data.datasets import dataset
from jaxepi.forecasting.forecasts import forecast
from jaxepi.forecasting.scores import score
from jaxepi.inference.augmentation.reconstruct import reconstruct
from jaxepi.inference.fitting import fit
from jaxepi.inference.mcmc.posterior import Posterior
from jaxepi.inference.sampling import sample
from jaxepi.models.catalogue import seir, sir
from jaxepi.models.free import Free
from jaxepi.observation.noise import NegativeBinomial
from jaxepi.observation.observed import Observed
from jaxepi.report.answer import Answer, Findings
from jaxepi.report.fit_answer import fit_answer, posterior_answer
from jaxepi.report.forecast_answer import predicted_answer
from jaxepi.report.reconstruction_answer import reconstruction_answer
from jaxepi.report.rt_answer import rt_answer
from jaxepi.report.simulation_answer import simulation_answer
from jaxepi.reproduction.rt.estimate import estimate_rt
from jaxepi.simulation.chain.binomial import ChainBinomial
from jaxepi.simulation.ensemble.summarize import summarize
from jaxepi.simulation.simulate import simulate

_RUNS = 10_000
_FORECAST_DAY, _FORECAST_DAYS = 60, 14


def tour(seed: int) -> Iterator[tuple[str, Answer]]:
    """Each step's answer as soon as it is known, with a name for its file."""
    # With one infectious stage the curve falls too slowly, and fails the check of its residuals.
    model, school = sir(infectious_stages=2), dict(S=760, I=3)
    in_bed = dataset("flu_boarding_school_1978")
    free = dict(beta=Free(1.0), gamma=Free(0.3))
    seen = Observed(in_bed, prevalence="I", noise=NegativeBinomial(Free(5.0)), name="boys in bed")
    fitted = fit(model, free, school, seen, interval="profile")
    title = "Influenza in a boarding school, 1978: SIR with two infectious stages"
    yield "fit", _titled(fit_answer(fitted), title, *in_bed.notes)

    priors = dict(beta=LogNormal(0.5, 0.5), gamma=LogNormal(-1, 0.5))
    noise = NegativeBinomial(LogNormal(2, 1))
    seen = Observed(in_bed, prevalence="I", noise=noise, name="boys in bed")
    posterior = sample(model, priors, school, seen, draws=_RUNS // 4, key=seed)
    title = "The same model and outbreak: the posterior"
    yield "posterior", _titled(posterior_answer(posterior), title)
    yield "trajectories", _trajectories(posterior)

    rates = {name: float(fitted[name]) for name in free}
    options: Any = dict(days=30, replicates=_RUNS, key=seed)
    ensemble = summarize(model, rates, dict(S=762, I=1), method="gillespie", **options)
    answer = simulation_answer(ensemble, None, "gillespie", ensemble.settings | dict(days=30))
    yield "ensemble", _titled(answer, "One boy returns ill: exact stochastic runs of the fit")

    smallpox = dataset("smallpox_kosovo_1972")
    answer = rt_answer(estimate_rt(smallpox))
    yield "rt", _titled(answer, "Smallpox in Kosovo, 1972: Rt", *smallpox.notes)
    yield "forecast", _forecast(seed)
    yield "reconstruction", _reconstruction(seed)


def _titled(answer: Answer, title: str, *sources: str) -> Answer:
    return replace(answer, title=title, assumptions=[*answer.assumptions, *sources])


def _trajectories(posterior: Posterior) -> Answer:
    runs = posterior.simulate(days=21)
    ill, escaped = np.asarray(runs["I"]), np.asarray(runs["S"])[:, -1]
    outcomes = dict(peak_size=ill.max(1), never_infected=escaped)
    table = pd.DataFrame(outcomes).quantile([0.5, 0.025, 0.975])
    estimates: Any = table.set_axis(["value", "lower", "upper"]).to_dict()
    peak, spared = (estimates[name]["value"] for name in outcomes)
    return Answer(
        f"{len(ill):,} posterior trajectories",
        f"At the peak about {peak:.0f} boys are ill, and {spared:.0f} escape for three weeks.",
        Findings(estimates),
        figures=lambda: {"An ODE solve for each draw": runs.plot()},
        assumptions=["Values are medians, with equal-tailed 95% intervals."],
    )


def _forecast(seed: int) -> Answer:
    sars = dataset("sars_hong_kong_2003")
    ahead = forecast(sars.between(end=_FORECAST_DAY), _FORECAST_DAYS, key=seed)
    scores, answer = score(ahead, sars), predicted_answer(ahead, 0.95, {})
    outcome = (
        f"It saw the counts up to day {_FORECAST_DAY}. The true count of the last day was "
        f"{scores['observed'].iloc[-1]:.0f}, and the 95% interval held "
        f"{scores['coverage_95'].sum():.0f} of the {len(scores)} days."
    )
    return _titled(answer, "SARS in Hong Kong, 2003: a forecast", outcome, *sars.notes)


def _reconstruction(seed: int) -> Answer:
    model, truth, village = seir(), dict(beta=0.4, sigma=0.2, gamma=0.2), dict(S=300, I=8)
    runs = simulate(
        model, truth, village, days=100, method=ChainBinomial(step=1), replicates=101, key=seed
    )
    typical = np.argsort(np.asarray(runs["S"])[:, -1], kind="stable")[50]
    seen = {flow: np.asarray(runs.incidence[flow])[typical, 1:] for flow in ("onset", "recovery")}
    priors = dict.fromkeys(truth, Gamma(2, 5))
    answer = reconstruction_answer(reconstruct(model, priors, village, seen, key=seed))
    values = ", ".join(f"{name} = {value}" for name, value in truth.items())
    source = (
        f"The outbreak is the one of median size among 101 simulated with {values}, so R0 = 2.2 "
        "in daily steps. Its infections were then hidden."
    )
    return _titled(answer, "A simulated outbreak, reconstructed", source)
