"""Turn a function that returns an `Answer` into a command."""

import dataclasses
import functools
import inspect
import shlex
from collections.abc import Callable
from typing import Any

import typer

from jaxepi.cli.advice import in_flags
from jaxepi.cli.output import OutputOptions, deliver
from jaxepi.errors import InputError, SimulationError, held_warnings, warn
from jaxepi.report.answer import Answer

Work = Callable[..., Answer | list[Answer]]


def command(work: Work | None = None, *, uses_jax: bool = True) -> Any:
    """Add `--out`, `--report` and `--json`, and expand each dataclass argument into its options.

    A function that takes an `OutputOptions` argument gets to see those three as well.
    """
    if work is None:
        return functools.partial(command, uses_jax=uses_jax)
    own = inspect.signature(work, eval_str=True).parameters
    groups: dict[str, Any] = {
        name: p.annotation for name, p in own.items() if dataclasses.is_dataclass(p.annotation)
    }
    options = [
        inspect.Parameter("context", inspect.Parameter.KEYWORD_ONLY, annotation=typer.Context)
    ]
    for name, parameter in own.items():
        options += _fields(groups[name]) if name in groups else [parameter]
    if OutputOptions not in groups.values():
        options += _fields(OutputOptions)

    @functools.wraps(work)
    def run(context: typer.Context, **given: Any) -> None:
        def gathered(group: Any) -> Any:
            return group(**{field.name: given[field.name] for field in _fields(group)})

        output = gathered(OutputOptions)
        values = [value for name, value in given.items() if name not in vars(output)]
        output.check(
            [x for value in values for x in (value if isinstance(value, list) else [value])]
        )
        arguments = {
            name: gathered(groups[name]) if name in groups else given[name] for name in own
        }
        flags = [
            x for option in context.command.params for x in option.opts + option.secondary_opts
        ]
        with held_warnings() as cautions:  # They are shown with the answer.
            _warn_of_repeats(context)
            if uses_jax:
                _configure()
            try:
                answers = work(**arguments)
            except (InputError, SimulationError) as error:
                error.args = (in_flags(str(error), flags),)
                raise
            answers = answers if isinstance(answers, list) else [answers]
            for answer in answers:
                answer.assumptions = [in_flags(line, flags) for line in answer.assumptions]
            said = [in_flags(caution, flags) for caution in cautions]
            deliver(answers, output, said, shlex.join(["jaxepi", *context.obj]))

    keywords = [option.replace(kind=inspect.Parameter.KEYWORD_ONLY) for option in options]
    run.__signature__ = inspect.Signature(keywords)  # type: ignore[attr-defined]
    run.__annotations__ = {option.name: option.annotation for option in keywords}
    return run


def _warn_of_repeats(context: typer.Context) -> None:
    typed = [word.partition("=")[0] for word in context.obj]
    for option in context.command.params:
        if not option.multiple and sum(map(typed.count, option.opts)) > 1:
            warn(f"{option.opts[0]} is given more than once, and only the last counts.")


def _fields(group: Any) -> list[inspect.Parameter]:
    return list(inspect.signature(group, eval_str=True).parameters.values())


def _configure() -> None:
    from jaxepi.runtime.configure import configure

    configure()
