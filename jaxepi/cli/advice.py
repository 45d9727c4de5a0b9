"""The library's messages name Python's keywords. Here they are put in a command's own terms."""

import ast
import re
import shlex
from collections.abc import Collection

_QUOTED = r"""'[^']*'|"[^"]*\""""
_CALL = r"\((?:[^()]|\((?:[^()]|\([^()]*\))*\))*\)"
_CLASSES = "Free|RandomWalk|Pooled|Observed|Steps|PerReplicate|Triggered|Derived"
_PRIORS = "Beta|Gamma|LogNormal|Normal|Uniform"  # A command takes these as they are.
_PYTHON = re.compile(
    rf"""(?<!\w)(?:{_QUOTED})|\S*[/\\]\S*  # The user's own words and paths stay as they are.
    |(?P<term>`[^`]+`
      |\b[a-z_]+=(?:{_QUOTED}|\{{[^}}]*\}}|[\w.+-]*\w(?:{_CALL})?)
      |(?:\b(?:jaxepi|jax|jnp|numpy|numpyro|diffrax)|(?<!\S)(?=\.\w+\())(?:\.\w+)+(?:{_CALL})?
      |\b(?!{_PRIORS})(?:dict|[a-z]+_\w+|[A-Z][a-z]\w+|SDE|ODE){_CALL}
      |(?<=[a-z,]\ )(?:{_CLASSES})\b)""",
    re.VERBOSE,
)
# What a command spells differently. Each holds where the command has its first flag.
_SPELLINGS = {
    r"`key`": "--seed",
    r"`parameters`": "--set",
    r"`count`": "--column",
    r"`every`": "--walk NAME=DAYS",
    r"`generation_interval`": "--si-mean and --si-sd",
    r"`(mean|sd)(?:_(error|range))?`": r"--si-\1-\2",
    r"(?:noise=)?NegativeBinomial\(.*": "--noise negative-binomial",
    r"jaxepi\.Poisson\(\)": "--noise poisson",
    r"Free\(.*shared=True\)": "--share",
    r"(?:jaxepi\.)?Free(?:\(.*)?": "--free",
    r"RandomWalk": "--walk",
    r"Pooled": "--pool",
    r"Observed": "--observe",
    r"jaxepi\.sample": "`jaxepi fit --bayes`",
    r"jaxepi\.(fit|read|reconstruct)": r"`jaxepi \1`",
}
# An engine that is named for one of its settings, which are the command's own.
_ENGINE = re.compile(
    r" (?:in )?jaxepi\.(?:ODE|SDE|LNA|Gillespie|ChainBinomial|ReedFrost)(?![(\w]|, s)"
)
_HAS_FLAG = re.compile(r"(?<!\w)--[a-z]")  # Such a sentence was written for the command line.


def in_flags(message: str, flags: Collection[str]) -> str:
    """With each keyword as one of the command's `flags`. It ends by naming those that have none."""
    missing: dict[str, None] = {}

    def reworded(match: re.Match[str]) -> str:
        if not (term := match["term"]):
            return match[0]
        typed = _typed(term)
        if typed.startswith("`jaxepi ") or typed.split()[0] in flags:
            return typed
        missing[term] = None
        return term

    if ".py failed to run" in message:  # That is about the user's own Python.
        return message
    sentences = re.split(r"(?<=[.?] )(?=[A-Z`])", message)
    said = (
        x if _HAS_FLAG.search(x) else _PYTHON.sub(reworded, _ENGINE.sub("", x)) for x in sentences
    )
    return "".join(said) + f" (Only in Python: {', '.join(missing)}.)" * bool(missing)


def _typed(term: str) -> str:
    for pattern, spelling in _SPELLINGS.items():
        if match := re.fullmatch(pattern, term):
            return match.expand(spelling).rstrip("-")
    name, _, text = term.strip("`").partition("=")
    flag = name.replace("_", "-")
    try:
        value = ast.literal_eval(text) if text else True
    except (ValueError, SyntaxError):
        return term
    if isinstance(value, bool):
        return f"--{flag}" if value else f"--no-{flag}"
    return f"--{flag} {shlex.quote(str(value))}"
