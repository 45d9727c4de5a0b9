"""`jaxepi reconstruct`: parameters and unseen events from incomplete series."""

from dataclasses import asdict, dataclass, replace
from typing import Annotated

from jaxepi.cli.command import command
from jaxepi.cli.options.files import FileOptions
from jaxepi.cli.options.outbreaks import OutbreakOptions, RateOptions
from jaxepi.cli.options.text import Texts, day_or_date, described
from jaxepi.cli.output import Level, Seed
from jaxepi.errors import InputError, recorded_warnings
from jaxepi.report.answer import Answer


@dataclass(frozen=True)
class SamplerOptions:
    method: Annotated[str, described("The kernel for the unseen events.", "gibbs|metropolis")] = (
        "gibbs"
    )
    chains: Annotated[int, described("Independent chains.")] = 4
    draws: Annotated[
        int | None,
        described("Draws a chain. [default: 1000, from as long a run as needed]"),
    ] = None
    warmup: Annotated[
        int | None, described("The sweeps that each chain makes first. [default: 1500]")
    ] = None
    thin: Annotated[
        int | None, described("Sweeps between draws. By default the warm-up decides.")
    ] = None


@command
def reconstruct(
    source: FileOptions,
    outbreak: OutbreakOptions,
    rates: RateOptions,
    sampler: SamplerOptions,
    what_if: Annotated[
        Texts,
        described("The final size had control begun then. May be repeated.", "DATE"),
    ] = None,
    level: Level = 0.95,
    seed: Seed = 0,
) -> Answer:
    """Infer an outbreak's rates and its unseen infections from partly dated onsets and removals."""
    from jaxepi.cli.options.models import load_model
    from jaxepi.data.calendar import as_given
    from jaxepi.inference.augmentation.inputs.outbreak import set_up
    from jaxepi.inference.augmentation.reconstruct import sample_outbreak
    from jaxepi.report.reconstruction_answer import reconstruction_answer

    if source.column or source.by:
        raise InputError(
            "This command takes one outbreak, not --column or --by. Name its columns with --onsets "
            "and --removals, and choose a group with --where."
        )
    if what_if and rates.intervention is None:
        raise InputError("--what-if moves the start of control. Give that with --intervention.")
    model = load_model(outbreak.model, outbreak.option)
    with recorded_warnings() as cautions:
        series = outbreak.read(source, model)
        days = outbreak.days(series)
        parameters, renamed = rates.parameters(model, days, series)
        ready = set_up(
            model,
            parameters,
            outbreak.state(model, series),
            outbreak.known(series),
            start=day_or_date("--start", outbreak.start),
            final_size=outbreak.final_size,
            finished=outbreak.finished,
            change_points="auto" if rates.change_points == "auto" else None,
            first_day=1.0,
        )
    days = ready.known.days
    others = [days.index("intervention", day_or_date("--what-if", day)) for day in what_if or ()]
    found = sample_outbreak(
        ready, asdict(sampler), level, seed, None, renamed=renamed, earlier=cautions
    )
    sizes = (
        found.what_if(as_given([days.first + x for x in others], days.origin), key=seed)
        if others
        else None
    )
    answer = reconstruction_answer(found, sizes)
    notes = dict.fromkeys(x for cases in series.values() for x in cases.notes if x not in cautions)
    notes = {x: None for x in notes if not x.startswith("Columns not used")}
    flags = {
        name: value for name, value in (vars(outbreak) | vars(rates)).items() if value is not None
    }
    return replace(
        answer,
        assumptions=[*answer.assumptions, *rates.notes(), *notes],
        settings=source.settings() | dict(answer.settings, options=flags),
    )
