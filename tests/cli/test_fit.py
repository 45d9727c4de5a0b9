import numpy as np
import pandas as pd
import pytest

import jaxepi
from jaxepi.cli.options.files import FileOptions
from jaxepi.cli.options.observations import ObservationOptions
from tests.inference.outbreaks import WEEK, infections, late

IN_BED = [3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4]
FIT = "--observe I --free beta --free gamma --initial S=760 --initial I=3"


@pytest.fixture
def school(tmp_path):
    table = pd.DataFrame(dict(date=pd.date_range("1978-01-22", periods=14), in_bed=IN_BED))
    table.to_csv(tmp_path / "school.csv", index=False)
    return tmp_path / "school.csv"


@pytest.fixture
def houses(tmp_path):
    first = pd.DataFrame(dict(house="<b>East</b>", day=range(14), in_bed=IN_BED))
    runs = jaxepi.simulate(jaxepi.sir(), dict(beta=1.2, gamma=0.3), dict(S=760, I=3), days=13)
    second = first.assign(house="West", in_bed=np.round(runs["I"]).astype(int))
    pd.concat([first, second]).to_csv(tmp_path / "houses.csv", index=False)
    return tmp_path / "houses.csv"


def values(found):
    return {name: numbers["value"] for name, numbers in found["estimates"].items()}


def test_the_boarding_school_is_fitted_by_least_squares_and_saved(cli, school, tmp_path):
    found = cli("fit sir", school, FIT, "--column in_bed --json --out", tmp_path / "fit.nc").json()
    assert values(found) == pytest.approx(dict(beta=1.69980, gamma=0.44687, R0=3.8038), rel=2e-5)
    assert found["table"][0] == dict(date="1978-01-22", series="I", observed=3, value=3)
    assert (found["warnings"], found["seed"], found["version"]) == ([], 0, jaxepi.__version__)
    assert jaxepi.load(tmp_path / "fit.nc")["beta"] == values(found)["beta"]


def test_the_initial_state_can_come_before_the_first_row(cli, school):
    options = FIT.replace("760", "762").replace("I=3", "I=1")
    found = values(cli("fit sir", school, options, "--start 1978-01-21 --json").json())
    assert (found["beta"], found["gamma"]) == pytest.approx((1.66923, 0.44345), rel=2e-5)


def test_groups_are_fitted_together_and_their_names_stay_text(cli, houses, tmp_path):
    page = tmp_path / "page.html"
    groups = cli("fit sir", houses, FIT, "--by house --json --report", page).json()["groups"]
    assert values(groups["<b>East</b>"])["beta"] == pytest.approx(1.69980, rel=2e-5)
    assert values(groups["West"])["R0"] == pytest.approx(4, rel=2e-3)
    assert "&lt;b&gt;East" in page.read_text() and "<b>" not in page.read_text()


def test_a_users_model_is_fitted_to_two_columns_with_one_reporting_fraction(cli, tmp_path):
    (tmp_path / "mine.py").write_text(
        "from jaxepi import Flow, Model\n"
        "model = Model(dict(death=Flow('A', 'D', lambda t, x, p: p.rate)), ['rate'])\n"
    )
    alive = 0.6 * 1000 * np.exp(-0.2 * np.arange(11))
    table = pd.DataFrame(dict(day=range(1, 11), alive=alive[1:], died=-np.diff(alive)))
    table.to_csv(tmp_path / "data.csv", index=False)
    options = "--observe A=alive --observe death=died --free rate --free reporting --start 0"
    run = cli(
        f"fit {tmp_path}/mine.py:model", tmp_path / "data.csv", options, "--initial A=1000 --json"
    )
    assert values(run.json()) == pytest.approx(dict(rate=0.2, reporting=0.6), rel=1e-5)


@pytest.mark.slow
def test_each_group_gets_a_posterior(cli, houses):
    run = cli("fit sir", houses, FIT, "--by house --bayes --prior gamma=Gamma(2,4) --json")
    east, west = (group["estimates"]["R0"] for group in run.json()["groups"].values())
    assert west["lower"] < 4 < west["upper"] and west["sd"] < east["sd"]
    assert east["rhat"] <= 1.01 and east["ess"] > 400


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (FIT.replace("--free gamma", ""), "gamma needs --set gamma=VALUE, or --free gamma"),
        (FIT.replace("gamma", "gama"), "Did you mean 'gamma'"),
        (FIT.replace("observe I", "observe X"), "Unknown compartment or flow 'X'"),
        (f"{FIT} --bounds beta=3:1", "LOW:HIGH"),
        (f"{FIT} --prior beta=Gamma(1,1) --loss squares", "needs a likelihood"),
        (f"{FIT} --bayes --prior beta=Gamma(-1,1)", "not a valid Gamma(shape, rate)"),
        (f"{FIT} --bayes --prior beta=Gama(1,1)", "Did you mean 'Gamma'"),
        (f"{FIT} --delay 7", "a mean and an sd"),
        (f"{FIT} --pool beta", "need the groups that --by gives"),
        (f"{FIT} --particles 100", "is for a stochastic model"),
        (f"{FIT} --method gillespie --step 1", "--step is for --method"),
        (f"{FIT} --bayes --free R", "No default prior suits every size of R"),
        (f"{FIT} --share beta --bayes", "need the groups that --by gives"),
        (f"{FIT} --start soon", "--start must be"),
        (f"{FIT} --level 95", "between 0 and 1"),
        (f"{FIT} --report page.txt", "must end in .html"),
    ],
)
def test_bad_input_gets_one_message_and_status_two(cli, school, options, message):
    run = cli("fit sir", school, options)
    assert run.status == 2 and message in run.err and not run.out


def test_the_input_is_never_overwritten(cli, school):
    before = school.read_bytes()
    run = cli("fit sir", school, FIT, "--out", school)
    assert run.status == 2 and "is an input" in run.err and school.read_bytes() == before


def test_the_columns_of_a_line_list_share_their_span(tmp_path):
    (path := tmp_path / "list.csv").write_text(
        "onset,removal\n2020-03-01,2020-03-04\n2020-03-02,2020-03-06\n2020-03-02,2020-03-05\n"
    )
    seen = ObservationOptions(["infection=onset", "recovery=removal"])
    counts = seen.read(FileOptions(path, line_list=True), jaxepi.sir())
    assert counts["infection"].counts.tolist() == [1, 2, 0, 0, 0, 0]
    assert counts["recovery"].counts.tolist() == [0, 0, 0, 1, 1, 1]


@pytest.fixture
def regions(tmp_path):
    random, days = np.random.default_rng(0), pd.date_range("2020-03-02", periods=56)
    new = infections(np.repeat([[0.45, 0.45, 0.3, 0.3]], 14, 1))
    mean = late(new, 5, 2)[0] * WEEK[days.day_of_week]
    parts = (pd.DataFrame(dict(date=days, region=x, cases=random.poisson(mean))) for x in "ab")
    pd.concat(parts).to_csv(tmp_path / "regions.csv", index=False)
    options = "--observe infection --set gamma=0.25 --initial S=999950 --initial I=50 --delay 5,2"
    return (
        tmp_path / "regions.csv",
        f"{options} --weekday --start 2020-03-01 --noise poisson --json",
    )


@pytest.mark.slow
def test_a_walk_with_a_delay_and_weekdays_is_fitted_and_carried_on(cli, regions, tmp_path):
    more = "--where region=a --walk beta=14 --ahead 7 --report"
    found = cli("fit sir", *regions, more, tmp_path / "page.html").json()
    wanted = {"beta[2020-03-15]": 0.45, "beta[2020-03-29]": 0.3, "weekday[Sun]": 0.6}
    assert {name: values(found)[name] for name in wanted} == pytest.approx(wanted, rel=0.05)
    assert found["table"][-1]["date"] == "2020-05-03" and found["table"][-1]["upper"] > 0
    assert "The reproduction number" in (page := (tmp_path / "page.html").read_text())
    assert "holds nobody from before the start" in page


@pytest.mark.slow
def test_regions_are_pooled_by_laplace(cli, regions, tmp_path):
    more = "--by region --bayes --sampler laplace --pool beta --walk beta=28 --ahead 2 --report"
    found = cli("fit sir", *regions, more, tmp_path / "page.html").json()
    assert values(found)["beta[b, 2020-03-29]"] == pytest.approx(0.3, rel=0.02)
    assert [row["group"] for row in found["table"]] == ["a"] * 58 + ["b"] * 58


@pytest.mark.slow
def test_an_unknown_is_shared_only_if_a_flag_says_so_with_or_without_bayes(cli, tmp_path):
    means = infections(np.full((2, 30), [[0.45], [0.55]]))
    counts = np.random.default_rng(0).poisson(0.5 * means)
    rows = (
        pd.DataFrame(dict(day=range(1, 31), region=x, cases=y))
        for x, y in zip("ab", counts, strict=True)
    )
    pd.concat(rows).to_csv(path := tmp_path / "regions.csv", index=False)
    options = "--observe infection --set gamma=0.25 --initial S=999950 --initial I=50 --start 0"
    options += " --no-cumulative --by region --noise poisson --free beta --share reporting --json"
    groups = cli("fit sir", path, options).json()["groups"]
    fitted = {f"{n}[{g}]": x for g in "ab" for n, x in values(groups[g]).items()}
    drawn = values(cli("fit sir", path, options, "--bayes --sampler laplace").json())
    assert fitted["reporting[a]"] == fitted["reporting[b]"] == pytest.approx(0.5, rel=0.02)
    assert drawn["reporting"] == pytest.approx(fitted["reporting[a]"], rel=2e-3)
    for name, truth in {"beta[a]": 0.45, "beta[b]": 0.55}.items():
        assert [fitted[name], drawn[name]] == pytest.approx([truth] * 2, rel=0.01)


@pytest.mark.slow
def test_the_linear_noise_approximation_says_so_and_ends_at_poisson_noise(cli, tmp_path):
    counts = [9, 19, 63, 137, 249, 263, 196, 104, 48, 21]
    pd.DataFrame(dict(day=range(7, 71, 7), cases=counts)).to_csv(
        path := tmp_path / "w.csv", index=False
    )
    options = "--observe infection --free beta --free gamma --initial S=4990 --initial I=10"
    done = cli("fit sir", path, options, "--reporting 0.3 --start 0 --method lna")
    assert "is random, by LNA" in done.out and not done.err
    assert (
        1e4
        < values(
            cli("fit sir", path, options, "--reporting 0.3 --start 0 --method lna --json").json()
        )["dispersion"]
        < 1e20
    )


@pytest.mark.slow
@pytest.mark.parametrize("more", ["", "--bayes --prior beta=LogNormal(0.5,0.5) --draws 300"])
def test_a_random_epidemic_takes_one_more_flag(cli, school, tmp_path, more):
    options = "--observe I --free beta --set gamma=0.47 --initial S=760 --initial I=3"
    how = "--method binomial --step 0.25 --noise poisson --json --report"
    found = cli("fit sir", school, options, more, how, page := tmp_path / "page.html").json()
    seen = jaxepi.Observed(IN_BED, prevalence="I", noise=jaxepi.Poisson())
    betas, engine = np.linspace(1.2, 2.6, 57), jaxepi.ChainBinomial(step=0.25)
    inputs = jaxepi.sir(), dict(beta=betas, gamma=0.47), dict(S=760, I=3), seen
    likelihoods = np.exp(jaxepi.log_likelihood(*inputs, method=engine, particles=10_000))
    assert values(found)["beta"] == pytest.approx(np.average(betas, weights=likelihoods), abs=0.06)
    assert "The epidemic is random" in page.read_text()


OWN = """
import jax.numpy as jnp
from numpyro.distributions import LogNormal
import jaxepi

model = jaxepi.stratify(jaxepi.sir(), dict(age=["0-9", "10-19", "20+"]), contacts=None)
sewage = lambda t, x, p: p.load * x.I
scatter = lambda mean, p: LogNormal(jnp.log(mean), p.sd)
"""
AGED = "--set gamma=0.3 --initial S=[3000,4000,9000] --initial I=[5,20,9] --start 0 --json"


@pytest.fixture
def aged(tmp_path):
    (tmp_path / "own.py").write_text(OWN)
    model = jaxepi.stratify(jaxepi.sir(), dict(age=["0-9", "10-19", "20+"]), contacts=None)
    initial = dict(S=[3000, 4000, 9000], I=[5, 20, 9])
    run = jaxepi.simulate(model, dict(beta=0.6, gamma=0.3), initial, days=30)
    return f"fit {tmp_path}/own.py", run, np.random.default_rng(0)


def covers(answer, **truth):
    estimates = answer.json()["estimates"]
    return all(
        abs(estimates[n]["value"] - x) < 3.5 * estimates[n]["sd"] < x for n, x in truth.items()
    )


@pytest.mark.medium
@pytest.mark.parametrize("noise", ["poisson", "multinomial"])
def test_a_table_by_age_has_bands(cli, aged, tmp_path, noise):
    command, run, random = aged
    shares = np.array([0.2, 0.2, 0.5] if noise == "poisson" else 0.5)
    new = random.poisson(run.incidence["infection"][1:] * shares)
    table = pd.DataFrame(dict(day=range(1, 31), young=new[:, :2].sum(1), old=new[:, 2]))
    table.melt("day", var_name="age", value_name="cases").to_csv(tmp_path / "a.csv", index=False)
    options = "--observe infection --by age --band young=0-9,10-19 --band old=20+ --free beta"
    truth = dict(beta=0.6)
    if noise == "poisson":
        options, truth["reporting[young]"] = f"{options} --free reporting=[0.4,0.4]", 0.2
    assert covers(cli(command, tmp_path / "a.csv", options, "--noise", noise, AGED), **truth)


@pytest.mark.medium
def test_a_share_and_a_censored_function_are_fitted_together(cli, aged, tmp_path):
    command, run, random = aged
    ill, well = (np.sum(run[name][1:], 1) for name in "IR")
    table = pd.DataFrame(dict(day=range(1, 31), n=random.integers(50, 99, 30)))
    table["k"] = random.binomial(table["n"], ill / (ill + well))
    table["level"] = np.maximum(3 * ill * random.lognormal(0, 0.2, 30), 500)
    table.to_csv(tmp_path / "a.csv", index=False)
    options = f"--observe I=k --out-of I=I+R --tested I=n --observe {tmp_path}/own.py:sewage=level"
    options += f" --noise sewage={tmp_path}/own.py:scatter --below sewage=500"
    answer = cli(command, tmp_path / "a.csv", options, "--free beta --free load --free sd", AGED)
    assert covers(answer, beta=0.6, load=3) and values(answer.json())["sd"] < 0.3
