"""Tables, shares, functions and limits of detection, against closed forms and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpyro import distributions
from scipy import integrate, stats

import jaxepi
from jaxepi import (
    BetaBinomial,
    Binomial,
    DirichletMultinomial,
    Flow,
    Free,
    Gaussian,
    InputError,
    Model,
    ModelProblem,
    Multinomial,
    NegativeBinomial,
    Observed,
    Poisson,
    Pooled,
)

AGES, DAYS = ["0-4", "5-9", "10-19", "20+"], np.arange(1, 6)
DECAY = Model(dict(recovery=Flow("I", "R", lambda t, x, p: p.gamma)), ["gamma"])
BY_AGE = jaxepi.stratify(DECAY, dict(age=AGES), varying=["gamma"], contacts=None)
RATES, PEOPLE = np.array([0.1, 0.2, 0.3, 0.4]), np.array([100.0, 200, 300, 400])
ILL = PEOPLE[:, None] * np.exp(-RATES[:, None] * np.arange(6))  # On (age, day), from day 0.
NEW = -np.diff(ILL)
COUNTS = np.random.default_rng(0).poisson(NEW / 2).astype(float)
COUNTS[1, 2] = np.nan
TABLE = pd.DataFrame(COUNTS.T, DAYS, AGES)

# Three compartments that empty into one, and vectors that have nothing to do with them.
THREE = Model(
    {f"from_{x}": Flow(x.upper(), "R", lambda t, _, p, x=x: p[x]) for x in "abc"}
    | dict(bitten=Flow("Sv", "Iv", lambda t, x, p: 0.1)),
    list("abc"),
)
ABC, FIRST = dict(a=0.1, b=0.2, c=0.3), dict(A=100, B=200, C=300, Sv=1e6)
SEQUENCES = np.array([[2, 3, 5, 4, 6], [7, 8, 6, 9, 7], [16, 12, 14, 9, 8]], float)
FLOWS, TESTED = ["from_a", "from_b", "from_c"], SEQUENCES.sum(0)
SHARES = NEW[:3] / NEW[:3].sum(0)


def by_age(seen, **own):
    return BY_AGE, dict(gamma=RATES, **own), dict(I=PEOPLE), seen


def of_three(values, **how):
    return THREE, ABC, FIRST, Observed(values, DAYS, **how)


def alone(values, own=None, **how):
    return DECAY, dict(gamma=0.1) | (own or {}), dict(I=100), Observed(values, DAYS, **how)


def check(inputs, wanted):
    value = jaxepi.log_likelihood(*inputs, start=0)
    assert value == pytest.approx(np.nansum(wanted), rel=2e-5)


def negative_binomial(mean, size):
    return stats.nbinom(size, size / (size + mean))


def test_a_table_is_matched_to_the_strata_by_label_with_a_setting_for_each_band():
    shares, sizes = pd.Series([0.4, 0.5, 0.6, 0.7], AGES), pd.Series([5.0, 10, 20, 40], AGES)
    how = dict(incidence="recovery", reporting=shares[::-1], noise=NegativeBinomial(sizes[::-1]))
    law = negative_binomial(shares.values[:, None] * NEW, sizes.values[:, None])
    shuffled = TABLE[["10-19", "0-4", "20+", "5-9"]]
    for seen in (
        Observed(shuffled, by="age", **how),
        Observed(COUNTS, DAYS, by="age", **how),
        Observed(
            shuffled.rename_axis(index="time", columns="age").stack().to_xarray().T, by="age", **how
        ),
        Observed(jaxepi.Cases(shuffled.T.values, DAYS, groups=shuffled.columns), **how),
    ):
        check(by_age(seen), law.logpmf(COUNTS))
    long = shuffled.melt(var_name="age", value_name="cases", ignore_index=False)
    seen = Observed(long.reset_index(names="day"), by="age", **how)
    check(by_age(seen), law.logpmf(COUNTS))
    seen = Observed(TABLE, by="age", **how | dict(reporting="shares"))
    check(by_age(seen, shares=shares[::-1]), law.logpmf(COUNTS))


@given(st.permutations(AGES), st.permutations(AGES), st.integers(0, 999))
def test_no_order_of_labels_and_no_missing_cell_changes_a_bands_score(columns, labels, seed):
    random = np.random.default_rng(seed)
    counts = np.where(random.random(NEW.shape) < 0.3, np.nan, random.poisson(NEW))
    shares, sizes = (pd.Series(random.uniform(0.1, 1, 4), AGES) for _ in range(2))
    how = dict(reporting=shares[labels], noise=NegativeBinomial(sizes[columns]))
    seen = Observed(
        pd.DataFrame(counts.T, DAYS, AGES)[columns], by="age", incidence="recovery", **how
    )
    law = negative_binomial(shares.values[:, None] * NEW, sizes.values[:, None])
    check(by_age(seen), law.logpmf(counts))


def test_bands_may_be_coarser_than_the_strata_and_leave_some_out():
    counts, means = np.array([[20, 25, 18, 14, 12], [60, 44, 30, 20, 13]]), NEW / 2
    wanted = stats.poisson.logpmf(counts, [means[0] + means[1], means[3]])
    how = dict(incidence="recovery", reporting=0.5, noise=Poisson())
    table = pd.DataFrame(counts.T, DAYS, ["0-9", "20+"])
    check(by_age(Observed(table, by="age", **how)), wanted)
    named = dict(age=dict(young=AGES[:2], old="20+"))
    check(by_age(Observed(table.set_axis(["young", "old"], axis=1), by=named, **how)), wanted)


@pytest.mark.medium
def test_a_table_with_delays_weekdays_and_totals_scores_as_its_bands_do_apart():
    strata = dict(age=AGES[:2]), dict(place=["north", "south"])
    model = jaxepi.stratify(jaxepi.stratify(jaxepi.sir(), strata[0]), strata[1], contacts=None)
    rates = dict(beta=0.5, gamma=0.2, contacts=[[1, 0.3], [0.2, 1]])
    inputs = model, rates, dict(S=[[500, 900], [700, 300]], I=[[5, 20], [9, 2]])
    counts, shares = np.cumsum(COUNTS[2:], 1) // 10, np.array([0.3, 0.6])
    kinds = dict(
        late=dict(
            incidence="infection", delay=[0.2, 0.5, 0.3], pipeline=2, weekday=np.arange(1, 8)
        ),
        total=dict(cumulative="recovery", baseline=3.0),
        north=dict(prevalence="I", stratum=dict(place="north"), delay=[0.5, 0.5]),
    )
    whole, apart = [], []
    for name, how in kinds.items():
        how |= dict(noise=Poisson())
        step = jaxepi.Steps([2], [shares, 0.9])
        whole.append(Observed(counts, DAYS, by="age", reporting=step, name=name, **how))
        for row, age in enumerate(AGES[:2]):
            own = how | dict(stratum=how.get("stratum", {}) | dict(age=age), name=name + age)
            step = jaxepi.Steps([2], [shares[row], 0.9])
            apart.append(Observed(counts[row], DAYS, reporting=step, **own))
    check((*inputs, whole), jaxepi.log_likelihood(*inputs, apart, start=0))


@pytest.mark.medium
def test_many_tables_are_scored_at_once_under_jit_and_grad_and_in_float32():
    tables = np.stack([COUNTS, COUNTS + 1])

    def scores(share):
        seen = Observed(
            tables, DAYS, by="age", incidence="recovery", reporting=share, noise=Poisson()
        )
        return jaxepi.log_likelihood(*by_age(seen), start=0)

    wanted = np.nansum(stats.poisson.logpmf(tables, NEW / 2), (1, 2))
    np.testing.assert_allclose(scores(0.5), wanted, rtol=2e-5)
    slopes = jax.jit(jax.grad(lambda share: scores(share)[0]))(jnp.full(4, 0.5))
    np.testing.assert_allclose(slopes, np.nansum(2 * COUNTS - NEW, 1), atol=0.01)
    with jax.enable_x64(False):
        np.testing.assert_allclose(scores(0.5), wanted, rtol=2e-3)


@pytest.mark.medium
def test_tables_of_whole_weeks_and_of_groups_that_start_apart():
    weeks = TABLE.set_axis(pd.period_range("2024-03-04", periods=5, freq="W"))
    how = dict(by="age", incidence="recovery", reporting=0.5, noise=Poisson())
    inputs = BY_AGE, dict(gamma=RATES / 7), dict(I=PEOPLE), Observed(weeks, **how)
    wanted = np.nansum(stats.poisson.logpmf(COUNTS, NEW / 2))
    assert jaxepi.log_likelihood(*inputs) == pytest.approx(wanted, rel=2e-5)
    tables = np.stack(
        [np.pad(COUNTS, ((0, 0), x), constant_values=np.nan) for x in ((0, 2), (2, 0))]
    )
    seen, starts = Observed(tables, range(1, 8), **how), jaxepi.PerReplicate(np.array([0, 2]))
    np.testing.assert_allclose(jaxepi.log_likelihood(*by_age(seen), start=starts), wanted, 2e-5)


def test_reports_that_come_too_soon_give_each_band_a_pipeline():
    steady = pd.DataFrame(np.tile([50, 100, 200, 400], (20, 1)), range(1, 21), AGES)
    seen = Observed(steady, by="age", incidence="recovery", delay=jaxepi.Delay(6, 2))
    guess = ModelProblem(*by_age(seen), start=0).guess
    np.testing.assert_allclose(guess["pipeline"], [50, 100, 200, 400])


def test_unknowns_by_band_are_named_by_it_and_may_be_pooled():
    noise = NegativeBinomial(distributions.LogNormal(2, 1).expand([4]))
    seen = Observed(TABLE, by="age", incidence="recovery", reporting=Pooled(0.4, 0.2), noise=noise)
    problem = ModelProblem(*by_age(seen), start=0)
    shares, sizes = np.array([0.3, 0.4, 0.5, 0.6]), np.array([3.0, 4, 5, 6])
    wanted = stats.lognorm.logpdf(shares, 0.2, scale=0.4) + stats.lognorm.logpdf(
        sizes, 1, 0, np.e**2
    )
    assert problem.log_prior(dict(reporting=shares, dispersion=sizes)) == pytest.approx(
        wanted.sum()
    )
    assert problem._names[3:5] == ["dispersion[20+]", "reporting[0-4]"]


def test_a_share_of_flows_is_binomial_or_beta_binomial():
    how = dict(incidence="from_b", out_of=FLOWS)
    wanted = stats.binom.logpmf(SEQUENCES[1], TESTED, SHARES[1])
    check(of_three(SEQUENCES[1], noise=Binomial(TESTED), **how), wanted)
    wanted = stats.betabinom.logpmf(SEQUENCES[1], TESTED, 7 * SHARES[1], 7 * (1 - SHARES[1]))
    check(of_three(SEQUENCES[1], noise=BetaBinomial(TESTED, 7), **how), wanted)


def test_a_survey_is_of_its_own_population_and_never_of_the_vectors():
    positive = np.array([9, 14, 22, 24, 30])
    wanted = stats.binom.logpmf(positive, 50, 1 - ILL[:3, 1:].sum(0) / 600)
    check(of_three(positive, prevalence="R", noise=Binomial(50)), wanted)


@pytest.mark.medium
@pytest.mark.parametrize(
    ("how", "shares"),
    [
        (dict(prevalence="Iv"), 1 - np.exp(-0.1 * DAYS)),
        (dict(prevalence="A", out_of=["A", "B"]), ILL[0, 1:] / ILL[:2, 1:].sum(0)),
        (dict(cumulative="from_a", out_of=["A", "B", "C", "R"]), NEW[0].cumsum() / 600),
        (dict(prevalence=lambda t, x, p: 0.9 * x.A + 0.05 * x.B), [0.9, 0.05] @ ILL[:2, 1:] / 600),
        (
            dict(incidence="from_a", out_of=FLOWS[:2], delay=[0.5, 0.5]),
            (np.convolve(NEW[0], [1, 1]) / np.convolve(NEW[:2].sum(0), [1, 1]))[:5],
        ),
    ],
)
def test_the_denominator_of_a_share(how, shares):
    wanted = stats.binom.logpmf(SEQUENCES[0], 30, shares)
    check(of_three(SEQUENCES[0], noise=Binomial(30), **how), wanted)


@pytest.mark.medium
def test_a_survey_by_age_has_a_denominator_for_each_band():
    tested = pd.DataFrame(COUNTS.T + 40, DAYS, AGES).iloc[::-1, ::-1]  # One cell is missing.
    seen = Observed(TABLE, by="age", prevalence="R", noise=Binomial(tested))
    check(by_age(seen), stats.binom.logpmf(COUNTS, COUNTS + 40, 1 - ILL[:, 1:] / PEOPLE[:, None]))


def test_variants_are_multinomial_given_the_sum_of_those_that_were_seen():
    counts = SEQUENCES.copy()
    counts[0, 1], counts[:, 3] = np.nan, np.nan
    plain, wide = 0, 0
    for row, shares in zip(counts.T[[0, 1, 2, 4]], SHARES.T[[0, 1, 2, 4]], strict=True):
        row, shares = row[~np.isnan(row)].astype(int), shares[~np.isnan(row)]
        plain += stats.multinomial.logpmf(row, row.sum(), shares / shares.sum())
        wide += stats.dirichlet_multinomial.logpmf(row, 9 * shares, row.sum())
    check(of_three(counts, incidence=FLOWS, noise=Multinomial()), plain)
    table, bands = pd.DataFrame(counts.T, columns=[*"xyz"]), dict(zip("xyz", FLOWS, strict=True))
    noise = DirichletMultinomial(concentration=9)
    check(of_three(table[[*"zxy"]], incidence=bands, noise=noise), wide)


@pytest.mark.medium
def test_a_multinomial_may_leave_a_rest_and_its_bands_may_be_strata():
    wanted = stats.multinomial.logpmf(SEQUENCES.T, TESTED, SHARES.T)
    how = dict(incidence=FLOWS[:2], out_of=FLOWS, noise=Multinomial(TESTED))
    check(of_three(SEQUENCES[:2], **how), wanted)
    table = pd.DataFrame(SEQUENCES.T, DAYS, AGES[:3])
    check(by_age(Observed(table, by="age", incidence="recovery", noise=Multinomial())), wanted)


@pytest.mark.medium
def test_a_function_reads_the_time_and_parameters_of_its_own_and_a_delay_is_a_shedding_profile():
    def shed(t, x, p):
        return p.load * x.I / (1 + t)

    def level(t):
        return 3 * 100 * np.exp(-0.01 * max(t, 0)) / (1 + 0.01 * max(t, 0))

    values, own = np.array([140.0, 90, 50, 60, 35]), dict(load=jaxepi.Steps([2.5], [3, 4]))
    means = np.where(DAYS < 2.5, 3, 4) * ILL[0, 1:] / (1 + DAYS)
    how = dict(prevalence=shed, noise=Gaussian(9))
    check(alone(values, own, **how), stats.norm.logpdf(values, means, 9))

    profile, values = stats.gamma(4, scale=0.5), np.array([299.0, 297, 295, 290, 280])
    means = [
        integrate.quad(lambda s, t=t: profile.pdf(s) * level(t - s), 0, 40, points=[t])[0]
        for t in DAYS
    ]
    how = dict(prevalence=lambda t, x, p: shed(t / 100, x, p), delay=profile, noise=Gaussian(3))
    value = jaxepi.log_likelihood(*alone(values, dict(gamma=0.01, load=3), **how), start=0)
    # The level is taken to be straight between days, which errs by 0.02 at most.
    assert value == pytest.approx(stats.norm.logpdf(values, means, 3).sum(), abs=0.01)


def log_normal(mean, p):
    return distributions.LogNormal(jnp.log(mean), p.sd)


LEVELS, MEANS = np.array([95.0, 0, 77, np.nan, 60]), ILL[0, 1:]


def censored(law, limit):
    density = law.logpmf if hasattr(law, "logpmf") else law.logpdf
    return np.where(limit >= LEVELS, law.logcdf(limit), density(LEVELS))


def test_a_function_gives_any_distribution_and_values_under_a_limit_are_censored():
    inputs = alone(LEVELS, dict(sd=0.2), prevalence="I", noise=log_normal, below=60)
    check(inputs, censored(stats.lognorm(0.2, scale=MEANS), 60))


@pytest.mark.medium
@pytest.mark.parametrize(
    ("noise", "law"),
    [
        (Gaussian(0.4), stats.norm(MEANS, 0.4)),
        (Poisson(), stats.poisson(MEANS)),
        (NegativeBinomial(4), negative_binomial(MEANS, 4)),
        (BetaBinomial(100, 6), stats.betabinom(100, 6 * MEANS / 100, 6 - 6 * MEANS / 100)),
        (lambda mean, p: distributions.Gamma(5, 5 / mean), stats.gamma(5, scale=MEANS / 5)),
        (lambda mean, p: distributions.NegativeBinomial2(mean, 4), negative_binomial(MEANS, 4)),
    ],
)
def test_each_noise_may_be_censored_at_a_limit_for_each_time(noise, law):
    limits = np.array([10, 60, 80, 10, 60])
    check(alone(LEVELS, prevalence="I", noise=noise, below=limits), censored(law, limits))


@pytest.mark.medium
def test_the_noise_of_a_table_may_be_a_function_with_a_value_for_each_band():
    sds = np.array([0.2, 0.3, 0.4, 0.5])
    seen = Observed(TABLE + 1, by="age", incidence="recovery", noise=log_normal)
    wanted = stats.lognorm.logpdf(COUNTS + 1, sds[:, None], scale=NEW)
    check(by_age(seen, sd=pd.Series(sds, AGES)[::-1]), wanted)


@pytest.mark.medium
def test_shares_and_limits_have_the_same_gradient_in_float32():
    def slope():
        seen = [
            Observed(SEQUENCES, DAYS, incidence=FLOWS, noise=DirichletMultinomial(TESTED, 9)),
            Observed(LEVELS, DAYS, prevalence=lambda t, x, p: x.B / 2, noise=log_normal, below=60),
            Observed(LEVELS, DAYS, prevalence="B", noise=NegativeBinomial(4), below=60),
        ]
        problem = ModelProblem(THREE, ABC | dict(b=Free(0.2), sd=0.2), FIRST, seen, start=0)
        return problem, float(jax.grad(problem.log_likelihood)(problem.guess)["b"])

    problem, wide = slope()
    above, under = (float(problem.log_likelihood(dict(b=b))) for b in (0.2001, 0.1999))
    assert wide == pytest.approx((above - under) / 0.0002, rel=1e-4)
    with jax.enable_x64(False):
        assert slope()[1] == pytest.approx(wide, rel=2e-3)


def table(values=TABLE, **how):
    return by_age(Observed(values, **dict(by="age", incidence="recovery", noise=Poisson()) | how))


def function(prevalence, **how):
    return by_age(Observed(DAYS, DAYS, **dict(prevalence=prevalence, noise=Gaussian(1)) | how))


@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        (lambda: table(by="ages"), "Did you mean 'age'"),
        (lambda: table(TABLE.rename(columns={"5-9": "5-8"})), "'5-8', which is no stratum"),
        (lambda: table(TABLE.rename(columns={"5-9": "0-9"})), "both hold '0-4'"),
        (lambda: table(TABLE[["0-4", "0-4"]]), "repeats '0-4'"),
        (lambda: table(COUNTS.T), "5 rows, but needs one for each of its 4 bands"),
        (lambda: table(COUNTS[0]), r"need \(band, time\)"),
        (lambda: table(by=dict(age={"0-4": ["0-5"]})), "'0-5'"),
        (lambda: table(reporting=[0.5, 0.5]), "one for each of its 4 bands"),
        (lambda: table(reporting=Free(np.ones(5) / 2)), "one for each of its 4 bands"),
        (lambda: table(reporting=pd.Series(0.5, AGES[:3])), r"lacks '20\+'"),
        (lambda: table(reporting=pd.Series(0.5, [*"abcd"])), "those of the bands"),
        (lambda: table(TABLE.iloc[:, ::-1], reporting=RATES), "table's order, or in the model's"),
        (lambda: table(TABLE[:4], reporting=RATES), "for the bands, or for the times"),
        (lambda: table(noise=Binomial(40)), "at time 1 in band 10-19. That is more than"),
        (lambda: table(noise=Multinomial(40)), "more than were `tested`"),
        (lambda: table(noise=Multinomial(400)), "Add a band for the rest"),
        (lambda: of_three(DAYS, incidence="from_a", noise=Multinomial()), "is for a table"),
        (lambda: of_three(DAYS, incidence="from_a", out_of=FLOWS), "cannot exceed 1"),
        (lambda: of_three(DAYS, incidence="from_a", out_of=FLOWS, noise=Poisson()), "Binomial"),
        (lambda: of_three(DAYS, prevalence="A", out_of="B", noise=Binomial(9)), "Add it to"),
        (lambda: of_three(DAYS, prevalence="A", out_of="b", noise=Binomial(9)), "Did you mean"),
        (lambda: of_three(DAYS, prevalence="A", noise=BetaBinomial(9)), "`concentration`"),
        (lambda: of_three(DAYS, prevalence="A", noise=BetaBinomial(9.5, 2)), "not whole"),
        (lambda: of_three(DAYS, prevalence="A", noise=Binomial(np.nan * DAYS)), "missing there"),
        (lambda: function(lambda t, x, p: x.I[:2]), r"has shape \(2,\)"),
        (lambda: function(lambda t, x, p: x.I.sum(), stratum=dict(age="5-9")), "each stratum"),
        (lambda: function(lambda t, x, p: p.load * x.I), "'load'"),
        (lambda: function(lambda x: x.I), "not a JAX function"),
        (lambda: function(lambda t, x, p: np.log(x.I)), "jax.numpy"),
        (lambda: function("I", noise=lambda mean, p: mean), "a NumPyro distribution"),
        (lambda: function("I", noise=lambda mean, p: distributions.Normal()), "each entry"),
        (lambda: function("I", noise=distributions.Normal), "`noise` must be"),
        (lambda: alone(LEVELS, dict(sd=1), prevalence="I", noise=log_normal), "is 0 at.*`below`"),
        (lambda: alone(LEVELS, prevalence="I", below=5), "`below` needs a `noise`"),
        (lambda: alone(LEVELS, prevalence="I", below=2.5, noise=Poisson()), "whole number"),
    ],
)
def test_bad_input_is_refused_before_any_compiling(inputs, message, compilations):
    with pytest.raises(InputError, match=message):
        jaxepi.log_likelihood(*inputs(), start=0)
    assert not compilations


def test_a_function_that_gives_a_proportion_is_not_divided_again():
    with pytest.raises(InputError, match="gives a proportion, which would be divided"):
        ModelProblem(*alone(DAYS, prevalence=lambda t, x, p: x.R / x.N, noise=Binomial(9)))
    with pytest.raises(InputError, match="gives a proportion, which would be summed"):
        ModelProblem(*function(lambda t, x, p: x.R / x.N))
