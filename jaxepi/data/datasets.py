"""Published outbreaks that come with the package, or are downloaded on first use.

A published file is looked for in the user's folder, in the cache, and last at its pinned address.
"""

import hashlib
import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np

from jaxepi.data.cases import Cases
from jaxepi.errors import InputError, check_names

_HOST = "https://raw.githubusercontent.com"
_TIMEOUT_SECONDS = 30
_BUNDLED = Path(__file__).with_name("bundled")
_EPIESTIM = "Counts and serial interval from the R package EpiEstim 2.2-4 (GPL 2 or later)."


@dataclass(frozen=True)
class Published:
    """A file at one commit of a GitHub repository."""

    repository: str
    commit: str
    path: str
    sha256: str

    @property
    def name(self) -> str:
        return self.path.rpartition("/")[2]

    @property
    def url(self) -> str:
        return f"{_HOST}/{self.repository}/{self.commit}/{quote(self.path)}"


_KIKWIT = Published(
    "reconverse/outbreaks",
    "3e0ad8fd1317a44760dfdc2d7370e178f3438f36",
    "data/ebola_kikwit_1995.RData",
    "b440568471d9b31266645ba918b6d1f551c957bd603d9c93d236a6993f748b69",
)
_SAN_FRANCISCO = Published(
    "gchowell/QuantDiffForecast-Toolbox",
    "4e97a036ba9e2599344f0dc3c0c963e3131deb75",
    "forecasting_odemodels code/input/curve-flu1918SF.txt",
    "6fc3ff29d5cb0db7fc277d9db1a7ce61cdbac29a0fe732ae9281afd768472df1",
)
_MPOX = Published(
    "owid/monkeypox",
    "15cd3d691fcfea19f64a541c3a75a0bc352b82bd",
    "owid-monkeypox-data.csv",
    "4e2ea321f9a721aa6e621146b785a518b2dde5fe2f02edc7ce68e78a133e926b",
)
_MPOX_CREDIT = "World Health Organization, through Our World in Data (no licence stated)."

# The times, and the counts of each column in the order of `_Entry.columns`.
_Table = tuple[np.ndarray, list[np.ndarray]]


def fetch(file: Published) -> Path:
    """The path of a copy whose checksum is right."""
    folder = os.environ.get("JAXEPI_DATA")
    if not (folder and (own := Path(folder).expanduser() / file.name).is_file()):
        return _download(file)
    if hashlib.sha256(own.read_bytes()).hexdigest() != file.sha256:
        raise InputError(
            f"{own} has the wrong checksum: it is damaged, or is another version. Replace it with "
            f"{file.url} (SHA-256 {file.sha256}), or remove it to have it downloaded."
        )
    return own


def _download(file: Published) -> Path:
    import pooch
    import requests  # type: ignore[import-untyped]

    cache = Path(os.environ.get("JAXEPI_DOWNLOADS") or pooch.os_cache("jaxepi") / "datasets")
    by_hand = f"save {file.url} in a folder, and set JAXEPI_DATA to that folder"
    try:
        return Path(
            pooch.retrieve(
                file.url,
                f"sha256:{file.sha256}",
                fname=file.name,
                path=cache,
                downloader=pooch.HTTPDownloader(timeout=_TIMEOUT_SECONDS),
            )
        )
    except requests.RequestException as error:
        if error.response is not None:
            cause = f"the server answered {error.response.status_code} {error.response.reason}"
        elif isinstance(error, requests.Timeout):
            cause = "the server did not answer in time"
        else:
            cause = "the connection failed"
        raise InputError(
            f"{file.name} could not be downloaded: {cause}. Check your network and try again. "
            f"Or {by_hand}."
        ) from None
    except ValueError:
        raise InputError(
            f"The download of {file.name} has the wrong checksum, and was discarded. A proxy or a "
            f"login page may have changed it. Try again, or {by_hand}. Its SHA-256 must be "
            f"{file.sha256}."
        ) from None
    except OSError as error:
        raise InputError(
            f"{file.name} could not be stored in {cache}: {error.strerror}. Set JAXEPI_DOWNLOADS "
            f"to a folder that can be written to. Or {by_hand}."
        ) from None


def _bundled(name: str) -> _Table:
    _credit, *lines = (_BUNDLED / f"{name}.csv").read_text().splitlines()
    header, *rows = (line.split(",") for line in lines)
    times, values = np.array(rows).T
    return times if header[0] == "date" else times.astype(float), [values.astype(float)]


def _kikwit(_: str) -> _Table:
    import rdata

    constructors: Any = {**rdata.conversion.DEFAULT_CLASS_MAP, "Date": lambda days, _: days}
    table = rdata.read_rda(fetch(_KIKWIT), constructor_dict=constructors)["ebola_kikwit_1995"]
    reporting = table["reporting"].to_numpy(bool)
    counts = [np.where(reporting, table[c].to_numpy(float), np.nan) for c in ("onset", "death")]
    return table["date"].to_numpy(int).astype("datetime64[D]"), counts


def _san_francisco(_: str) -> _Table:
    days, cases = np.loadtxt(fetch(_SAN_FRANCISCO), unpack=True)
    return days, [cases]


def _mpox_daily(_: str) -> _Table:
    import pandas as pd

    world = pd.read_csv(fetch(_MPOX))
    brazil = world[(world["location"] == "Brazil") & (world["date"] <= "2023-01-31")]
    columns = DATASETS["mpox_brazil_2022_daily"].columns
    return np.array(brazil["date"], "datetime64[D]"), [brazil[c].to_numpy(float) for c in columns]


def _mpox_weekly(name: str) -> _Table:
    days, (cases, deaths, *_) = _mpox_daily(name)
    sundays = np.arange("2022-06-05", "2023-01-29", 7, dtype="datetime64[D]")
    week = (days - sundays[0]).astype(int) // 7
    return sundays, [np.bincount(week, counts)[: len(sundays)] for counts in (cases, deaths)]


@dataclass(frozen=True)
class _Entry:
    content: str
    credit: str
    columns: tuple[str, ...] = ("cases",)
    table: Callable[[str], _Table] = _bundled
    population: float | None = None
    dated_by: str = "last"


DATASETS = {
    "flu_boarding_school_1978": _Entry(
        "Boys in bed with influenza at an English boarding school: prevalence, not new cases.",
        "British Medical Journal, 4 March 1978.",
        ("in_bed",),
        population=763,
    ),
    "smallpox_kosovo_1972": _Entry(
        "Daily onsets of smallpox in Kosovo, 1972.", f"Fenner et al. (1988). {_EPIESTIM}"
    ),
    "flu_baltimore_1918": _Entry(
        "Daily onsets of influenza in Baltimore, 1918.",
        f"Frost & Sydenstricker (1919). {_EPIESTIM}",
    ),
    "sars_hong_kong_2003": _Entry(
        "Daily onsets of SARS in Hong Kong, 2003.", f"Cori et al. (2009). {_EPIESTIM}"
    ),
    "ebola_kikwit_1995": _Entry(
        "The 292 dated onsets and 236 dated deaths of 316 Ebola cases in Kikwit. Nothing was "
        "reported from 1995-01-07 to 1995-02-28, so those counts are unknown.",
        "Khan et al. (1999), through the R package outbreaks (MIT).",
        ("onsets", "deaths"),
        _kikwit,
        population=5_363_500,
    ),
    "flu_san_francisco_1918": _Entry(
        "Daily notifications of influenza in San Francisco, autumn 1918.",
        "Chowell, Nishiura & Bettencourt (2007), through the QuantDiffForecast toolbox (CC0 in "
        "its licence file, CC BY-NC-ND in its README).",
        table=_san_francisco,
        population=550_000,
    ),
    "mpox_brazil_2022_daily": _Entry(
        "Mpox in Brazil by day of report, to 2023-01-31. A zero is often a day with no report.",
        _MPOX_CREDIT,
        ("new_cases", "new_deaths", "total_cases", "total_deaths"),
        _mpox_daily,
    ),
    "mpox_brazil_2022_weekly": _Entry(
        "Mpox in Brazil by week of report, dated by the week's Sunday.",
        _MPOX_CREDIT,
        ("cases", "deaths"),
        _mpox_weekly,
        dated_by="first",
    ),
}


def dataset(name: str, *, column: str | None = None) -> Cases:
    """A published outbreak, with its `.population` and `.serial_interval` where they are known.

    Its `.notes` say what was counted, and give the credit and licence.

    | Name | Columns | Comes |
    |---|---|---|
    | `flu_boarding_school_1978` | `in_bed` | bundled |
    | `smallpox_kosovo_1972` | `cases` | bundled |
    | `flu_baltimore_1918` | `cases` | bundled |
    | `sars_hong_kong_2003` | `cases` | bundled |
    | `ebola_kikwit_1995` | `onsets`, `deaths` | downloaded |
    | `flu_san_francisco_1918` | `cases` | downloaded |
    | `mpox_brazil_2022_daily` | `new_` or `total_`, then `cases` or `deaths` | downloaded |
    | `mpox_brazil_2022_weekly` | `cases`, `deaths` | downloaded |

    A download is made once and checked by SHA-256. The folder named by the environment variable
    `JAXEPI_DATA` is looked in first.

    Args:
        name: One of the above.
        column: Which series. The default is the first.
    """
    check_names("data set", [name], DATASETS)
    entry = DATASETS[name]
    column = entry.columns[0] if column is None else column
    check_names("column", [column], entry.columns)
    times, columns = entry.table(name)
    counts = columns[entry.columns.index(column)]
    has_interval = (_BUNDLED / f"{name}_si.csv").is_file()
    return Cases(counts, times, name=column, cumulative=column.startswith("total_"))._with(
        notes=(entry.content, f"Source: {entry.credit}"),
        dated_by=entry.dated_by,
        population=entry.population,
        serial_interval=_bundled(f"{name}_si")[1][0] if has_interval else None,
    )
