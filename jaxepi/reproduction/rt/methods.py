"""Run each Rt method on checked counts, and lay its answer out on their times."""

from dataclasses import asdict, dataclass
from functools import partial
from typing import Any

import numpy as np

from jaxepi.data.cases import NOT_WHOLE, Cases, warn_if_monthly
from jaxepi.errors import InputError, check_count, checked_number, warn
from jaxepi.inference.rt.notes import Note
from jaxepi.reproduction.rt.batches import Arrays, in_pieces
from jaxepi.reproduction.rt.counts import (
    Mended,
    among_batches,
    running_totals,
    spans,
    weekly_totals,
)
from jaxepi.reproduction.rt.estimators.cori import cori
from jaxepi.reproduction.rt.estimators.kernel_sird import Smoothing, Totals, kernel_sird
from jaxepi.reproduction.rt.estimators.renewal import Counts, Renewal
from jaxepi.reproduction.rt.estimators.wallinga_teunis import wallinga_teunis
from jaxepi.reproduction.rt.inputs import beside, finite_populations, windows_for
from jaxepi.reproduction.rt.running_sums import Windows
from jaxepi.reproduction.serial_interval import as_serial_interval

_SHRINKAGE = 0.5


@dataclass(frozen=True)
class RtInputs:
    """What every method is given. `others` has a nowcast's draws, on `(group, time, draw)`."""

    cases: Cases
    cumulative: bool
    revisions: str
    probabilities: tuple[float, ...]
    progress: bool | None
    tails: tuple[float, float]
    others: np.ndarray | None = None

    def companion(self, name: str, data: Any) -> Cases:
        return beside(name, data, self.cases, self.cumulative)


def by_windows(
    inputs: RtInputs, serial_interval: Any, window: Any, imported: Any, **prior: Any
) -> tuple[Arrays, dict[str, Any]]:
    """Cori's method if there is a `prior`, and otherwise Wallinga and Teunis's."""
    cases = inputs.cases
    interval = as_serial_interval(
        cases.serial_interval if serial_interval is None else serial_interval
    )
    windows, window = windows_for(window, cases)
    renewal = Renewal(interval._mixture(cases.spacing), windows, inputs.probabilities)
    prior = {name: checked_number(name, value) for name, value in prior.items()}
    mean_lag = float(renewal.interval @ np.arange(len(renewal.interval)))
    if interval._given is None:  # A whole mean falls just short, as EpiEstim's cut tail makes it.
        mean_lag -= 1e-9
    method: Any = partial(cori, mean_lag=mean_lag, **prior) if prior else wallinga_teunis
    series = dict(cases=Mended.of(cases, inputs.revisions))
    warn_if_monthly(cases)
    if (np.abs(cases.counts - np.round(cases.counts)) > 1e-6).any():
        warn(NOT_WHOLE)
    if imported is not None:
        series["imported"] = Mended.of(inputs.companion("imported", imported), inputs.revisions)

    def work(rows: np.ndarray) -> Arrays:
        local = series["cases"].new[rows]
        weekly = weekly_totals(local) if cases.spacing == 1 else np.zeros(local.shape, bool)
        stand_ins, torn = None, np.zeros((), bool)
        if weekly.any() or np.isnan(local).any():
            torn = ~np.isnan(stand_ins := among_batches(local))
            if (bridge := series["cases"].bridge) is not None:
                stand_ins = np.where(np.isnan(bridge[rows]), stand_ins, bridge[rows])
            stand_ins = np.where(weekly, np.nan_to_num(local), stand_ins)
        local[weekly] = np.nan
        brought = None if imported is None else series["imported"].new[rows]
        part = method(Counts.of(local, brought, stand_ins), renewal)
        if torn.any():
            part["note"][windows.sums(torn) > 0] = Note.MISSING
        if weekly.any():
            part["note"][windows.sums(weekly) > 0] = Note.WEEKLY_TOTALS
        for mended in series.values():
            if mended.changed is not None:
                _mark_revised(part["note"], windows.sums(mended.changed[rows]) > 0)
        return part if windows.length else _at_ends(part, windows, len(cases))

    order = np.arange(len(series["cases"].new))
    found = in_pieces(work, order, len(cases), inputs.progress, copies=len(renewal.intervals))
    return found | _counts(series), dict(
        serial_interval=interval._settings(), window=window
    ) | prior


def by_kernel(
    inputs: RtInputs, deaths: Any, recovered: Any, population: Any, **options: Any
) -> tuple[Arrays, dict[str, Any]]:
    cases, smoothing = inputs.cases, _checked_smoothing(recovered is None, **options)
    if cases.spacing != 1:
        raise InputError(
            f"The kernel method needs daily counts, but these are {cases.spacing:g} days apart. "
            "Use the method 'cori'."
        )
    if deaths is None:
        raise InputError("The kernel method needs `deaths`. With cases alone, use 'cori'.")
    given = dict(cases=cases, deaths=inputs.companion("deaths", deaths))
    if recovered is not None:
        given["recovered"] = inputs.companion("recovered", recovered)
    series = {name: Mended.of(counts, inputs.revisions) for name, counts in given.items()}
    inside = spans(np.atleast_2d(cases.counts))
    weekly = weekly_totals(series["cases"].new) & inside
    # Bridging the blanks between weekly reports would count each week seven times.
    new = {name: np.where(weekly, np.nan_to_num(x.new), x.new) for name, x in series.items()}
    totals = {
        name: running_totals(counts, new[name], inside, inputs.revisions)
        for name, counts in given.items()
    }
    sizes = finite_populations(population, cases, totals["cases"].values.max(-1))
    _check_removals(totals, cases)

    def work(rows: np.ndarray) -> Arrays:
        some = {
            name: Totals(all_.values[rows], all_.guessed[rows]) for name, all_ in totals.items()
        }
        part = kernel_sird(
            some["cases"],
            some["deaths"],
            some.get("recovered"),
            sizes[rows, None],
            inside[rows],
            smoothing,
            inputs.probabilities,
        )
        part["note"][weekly[rows]] = Note.WEEKLY_TOTALS
        for mended in series.values():
            if mended.changed is not None:
                _mark_revised(part["note"], mended.changed[rows])
        return part

    order = np.argsort(smoothing.first_days(totals["cases"].values), kind="stable")
    found = in_pieces(work, order, len(cases), inputs.progress)
    sizes_by_name = dict(zip(cases.groups, sizes, strict=True)) if cases.groups else sizes[0]
    settings = dict(population=sizes_by_name) | asdict(smoothing)
    if recovered is not None:
        del settings["recovery_delay"]
    return found | _counts(dict(cases=series["cases"])), settings


def _checked_smoothing(
    proxy: bool,
    recovery_delay: Any,
    min_cases: Any,
    bandwidth: Any,
    one_sided: Any,
    **clinical: Any,
) -> Smoothing:
    check_count("recovery_delay", recovery_delay)
    rate = 1 / int(recovery_delay)
    defaults = dict(shrinkage=_SHRINKAGE if proxy else 0.0, recovery_rate=rate, death_rate=rate)
    clinical = {name: defaults.get(name) if x is None else x for name, x in clinical.items()}
    shares = ("shrinkage", "recovery_probability")
    return Smoothing(
        recovery_delay=int(recovery_delay),
        min_cases=checked_number("min_cases", min_cases),
        bandwidth=None if bandwidth is None else checked_number("bandwidth", bandwidth, least=0.5),
        one_sided=bool(one_sided),
        **{
            name: checked_number(name, value, least=0, most=1)
            if name in shares
            else checked_number(name, value)
            for name, value in clinical.items()
        },
    )


def _check_removals(totals: dict[str, Totals], cases: Cases) -> None:
    removed = sum(total.values[:, -1] for name, total in totals.items() if name != "cases")
    if (over := removed > totals["cases"].values[:, -1] * (1 + 1e-9)).any():
        place = f" in {cases.groups[np.argmax(over)]}" if cases.groups else ""
        warn(
            f"More people have {'recovered or ' * ('recovered' in totals)}died{place} than were "
            "ever cases. Check the columns, and that all are running totals or all new counts."
        )


def _mark_revised(notes: np.ndarray, changed: np.ndarray) -> None:
    notes[changed & ((notes == Note.NONE) | (notes == Note.IMPRECISE))] = Note.REVISED


def _at_ends(part: Arrays, windows: Windows, length: int) -> Arrays:
    """Put each window's answer at its last row."""
    spread = {name: values for name, values in part.items() if values.ndim == 1}
    for name, values in part.items():
        if name in spread:
            continue
        blank = Note.NO_WINDOW if name == "note" else np.nan
        spread[name] = np.full((len(values), length, *values.shape[2:]), blank, values.dtype)
        spread[name][:, windows.ends] = values
    return spread


def _counts(series: dict[str, Mended]) -> Arrays:
    falls = series["cases"].falls
    counts = {name: mended.new for name, mended in series.items()}
    return counts if falls is None else counts | dict(fall=falls)
