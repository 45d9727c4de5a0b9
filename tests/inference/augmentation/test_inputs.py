"""What is refused, and that whatever an outbreak can produce is accepted."""

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpyro.distributions import DiscreteUniform, Gamma, Normal, Poisson, Uniform

import jaxepi
from jaxepi import Augmentation, Cases, Decay, Events, InputError, Steps
from jaxepi.inference.augmentation.inputs.outbreak import set_up
from tests.inference.augmentation import oracle

KNOWN = dict(beta=Decay(1.5, 0.2, 2.0), sigma=0.8, gamma=0.5)
ONSETS, REMOVALS = [1, 0, 0, 1, 0, 0, 0], [0, 0, 0, 0, 1, 0, 1]
PARTLY = dict(onset=Events(ONSETS), recovery=Events(REMOVALS))


def dated(counts, first="2024-03-01", name="cases"):
    return Cases(counts, np.datetime64(first) + np.arange(len(counts)), name=name)


def refused(match, events=PARTLY, parameters=KNOWN, initial=None, model=None, **options):
    options = (dict(final_size=4) if events is PARTLY else {}) | options
    with pytest.raises(InputError, match=match):
        jaxepi.reconstruct(
            model or jaxepi.seir(), parameters, initial or dict(S=9, E=1), events, **options
        )


def test_more_dated_events_than_the_final_size_names_the_day_and_the_series():
    events = dict(onset=Events(dated([1, 0, 0, 2, 1, 0, 0], name="ill")))
    refused(r"On 2024-03-05 .* 'ill' \(onset\) pass the total of 3", events, final_size=3)


def test_a_removal_with_no_one_infectious_names_the_day_and_the_series():
    events = dict(onset=[1, 0, 0, 0, 1, 0, 0], recovery=[0, 0, 1, 1, 0, 0, 0])
    refused("On day 3 the series 'recovery' has 1 event.*nobody can be in I", events)


def test_a_removal_on_the_day_of_the_only_onset_is_refused():
    refused("On day 1 the series 'recovery'", dict(onset=[0, 1, 0], recovery=[0, 1, 0]))


def test_an_onset_on_the_day_of_its_infection_is_refused():
    refused("On day 1 the series 'onset'.*nobody can be in E", dict(onset=[1, 1, 0]))


def test_an_infection_with_no_one_infectious_is_refused():
    events = dict(infection=[0, 0, 0, 1], onset=[1, 0, 0, 0], recovery=[0, 1, 0, 0])
    refused("On day 3 the series 'infection'.*nobody can be in I", events)


def test_a_total_with_no_room_is_refused():
    refused("day 6, the series 'infection' can hold at most 9 events", final_size=11)
    events = dict(onset=Events(ONSETS, undated_on=[6]), recovery=Events(REMOVALS))
    refused("day 6.*'recovery'", events, final_size=4)


def test_complete_series_that_leave_somebody_infected_are_refused():
    events = dict(onset=ONSETS, recovery=[0, 0, 0, 0, 1, 0, 0])
    refused("day 6.*'recovery'", events, finished=True)


def test_a_conflict_that_only_the_integer_program_finds_names_its_day():
    # Each series is possible alone, but the one undated onset cannot be both early and late.
    events = dict(
        infection=[0, 1, 0, 0, 0, 0, 0],
        onset=Events(total=2, undated_on=[0, 5]),
        recovery=Events([0, 0, 0, 0, 0, 0, 0], total=2, undated_on=[1, 2]),
    )
    refused("series.*day [0-6]|day [0-6].*series", events)


@pytest.mark.parametrize(
    ("match", "events"),
    [
        ("Did you mean 'onset'", dict(onsets=ONSETS)),
        ("No series has dates", dict(onset=Events(total=3))),
        ("0.5 on day 1", dict(onset=[1, 0.5, 0])),
        ("-1 on day 2", dict(onset=[1, 0, -1])),
        ("one each 7 days", dict(onset=Cases(ONSETS, spacing=7))),
        ("several groups", dict(onset=[ONSETS, ONSETS])),
        ("dates and some have days", dict(onset=dated(ONSETS), recovery=Cases(REMOVALS))),
        ("Nothing says how many", dict(onset=Events(ONSETS))),
        ("not a mask", dict(onset=Events(ONSETS, total=3, undated_on=np.ones(7, bool)))),
        ("between 0 and 1", dict(onset=Events(ONSETS, reporting=Normal(0.5, 1.0)))),
        ("must map flows", [ONSETS]),
    ],
)
def test_bad_series_are_refused(match, events):
    refused(match, events)


@pytest.mark.parametrize(
    ("match", "options"),
    [
        (
            "a series, and any total, for each",
            dict(model=jaxepi.stratify(jaxepi.seir(), dict(age=["young", "old"]))),
        ),
        ("known whole number", dict(initial=dict(S=9.5, E=1))),
        ("known whole number", dict(initial=dict(S=9, E=Poisson(1.0)))),
        ("needs a prior", dict(parameters=KNOWN | dict(sigma=jaxepi.Free(0.5)))),
        ("is discrete", dict(parameters=KNOWN | dict(sigma=Poisson(1.0)))),
        ("one value for each", dict(parameters=KNOWN | dict(sigma=[0.5, 0.6]))),
        ("No value was given for gamma", dict(parameters=dict(beta=1.0, sigma=1.0))),
        ("Unknown parameter 'delta'", dict(parameters=KNOWN | dict(delta=1.0))),
        ("needs a parameter with unknown days", dict(change_points="auto")),
        ("cannot fall", dict(parameters=KNOWN | dict(gamma=Steps([Uniform(9, 20)], [1, 2])))),
        ("list of 2", dict(parameters=KNOWN | dict(gamma=Steps([Uniform(1, 5)], [1, 2, 3])))),
        ("Unknown method", dict(method="nuts")),
        ("`draws`", dict(draws=0)),
        ("`level`", dict(level=95)),
        ("less than the 5 infected", dict(initial=dict(S=9, E=5))),
    ],
)
def test_bad_settings_are_refused(match, options):
    refused(match, **options)


@pytest.mark.parametrize(
    "options",
    [
        dict(missing="random"),
        dict(total=-1),
        dict(reporting=80),
        dict(reporting=0.5, missing="lower-bound"),
    ],
)
def test_bad_events_are_refused(options):
    with pytest.raises(InputError):
        Events(ONSETS, **options)


def test_series_are_laid_on_one_calendar_with_no_events_before_their_first_row():
    removals = pd.Series([0, 0, 1, np.nan, 1], pd.date_range("2024-03-03", periods=5))
    events = dict(onset=Events(dated([1, 0, 0, 1], "2024-03-02")), recovery=removals)
    known = set_up(
        jaxepi.seir(), KNOWN, dict(S=9, E=1), events, start="2024-03-01", final_size=3
    ).known
    assert known.record.dated.tolist() == [[0] * 7, [0, 1, 0, 0, 1, 0, 0], [0, 0, 0, 0, 1, 0, 1]]
    assert known.record.open.tolist() == [[1] * 7, [0] + [1] * 6, [0, 0, 0, 0, 0, 1, 0]]
    assert known.totals.tolist() == [2, 3, 3]
    refused("before the start", dict(onset=dated(ONSETS)), start="2024-03-02")


def test_change_points_take_their_prior_over_the_days():
    steps = Steps([DiscreteUniform(2, 4), Uniform(3.5, 5.5)], [0.5, 0.6, 0.7])
    outbreak = set_up(jaxepi.seir(), KNOWN | dict(gamma=steps), dict(S=9, E=1), dict(onset=ONSETS))
    expected = [[0, 0, 1 / 3, 1 / 3, 1 / 3, 0, 0], [0, 0, 0, 0, 0.25, 0.5, 0.25]]
    np.testing.assert_allclose(outbreak.target.switches.chances, expected, atol=1e-12)


@given(st.integers(0, 10**6), st.sampled_from([3, 40, 10**7]), st.booleans())
def test_any_simulated_outbreak_gets_a_possible_start_and_its_exact_likelihood(seed, size, totals):
    random = np.random.default_rng(seed)
    flows, first = oracle.seir(1.5, 0.2, 0.8, 0.5, 2, size + 2), dict(S=size, E=1, I=1, R=0)
    counts, _ = oracle.simulate(flows, first, 7, random)
    seen = random.binomial(counts[1:], 0.6)
    events = {
        name: Events(series, reporting=0.6, total=whole.sum() if totals else None)
        for name, series, whole in zip(("onset", "recovery"), seen, counts[1:], strict=True)
    }
    outbreak = Augmentation(jaxepi.seir(), KNOWN, first, events)
    for possible in counts, np.asarray(outbreak.initial_events(seed)):
        chance = oracle.probability(flows, first, possible)
        chance *= np.prod(
            [oracle.dating(*pair, 0.6) for pair in zip(possible[1:], seen, strict=True)]
        )
        assert outbreak.log_likelihood({}, possible) == pytest.approx(np.log(chance), abs=1e-5)


def test_starts_differ_between_keys_and_impossible_events_have_no_likelihood():
    outbreak = Augmentation(jaxepi.seir(), KNOWN, dict(S=40, E=1), PARTLY, final_size=12)
    first, second = (np.asarray(outbreak.initial_events(key)) for key in (0, 1))
    assert (first != second).any()
    for wrong in first + np.eye(3, 7, 3), np.roll(first, 1, 1), first[::-1]:
        assert outbreak.log_likelihood({}, wrong) == -np.inf
    with pytest.raises(InputError, match="impossible"):
        outbreak.kernel({}).init(first[::-1])


def test_the_likelihoods_gradient_matches_differences():
    unknown = KNOWN | dict(gamma=Gamma(2.0, 4.0))
    outbreak = Augmentation(jaxepi.seir(), unknown, dict(S=40, E=1), PARTLY, final_size=6)
    events = outbreak.initial_events()

    def at(gamma):
        return outbreak.log_likelihood(dict(gamma=gamma), events)

    slope = float(at(0.5 + 1e-5) - at(0.5 - 1e-5)) / 2e-5
    assert float(jax.grad(at)(0.5)) == pytest.approx(slope, rel=1e-6)


def test_the_kernels_say_that_they_need_float64():
    with jax.enable_x64(False), pytest.raises(InputError, match="float64"):
        Augmentation(jaxepi.seir(), KNOWN, dict(S=9, E=1), PARTLY, final_size=4)
