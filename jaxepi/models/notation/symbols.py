"""Formulas as trees, written as plain text or as LaTeX."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

_GREEK = (
    "alpha|beta|gamma|delta|epsilon|zeta|theta|eta|iota|kappa|lambda|mu|nu|xi|pi|rho|sigma|tau|"
    "upsilon|phi|chi|psi|omega|Gamma|Delta|Theta|Lambda|Xi|Pi|Sigma|Phi|Psi|Omega"
)
_LETTER_AND_INDEX = re.compile(
    rf"({_GREEK}|[A-Za-z])(?:_([A-Za-z0-9]*)|([0-9]*))|([A-Z])([a-z])", re.ASCII
)
_RELATIONS = {"<": "<", "<=": r"\leq", ">": ">", ">=": r"\geq", "==": "=", "!=": r"\neq"}
_CONNECTIVES = {"and": r"\wedge", "or": r"\vee"}
_LOOSE, _SUM, _PRODUCT, _POWER, _ATOM = range(5)


@dataclass(frozen=True)
class Formula:
    """`kind` is name, number, sum, minus, ratio, product, power, infix, index or call."""

    kind: str
    label: str = ""
    parts: tuple["Formula", ...] = ()
    size: int = 1


def node(kind: str, *parts: Formula, label: str = "") -> Formula:
    return Formula(kind, label, parts, 1 + sum(part.size for part in parts))


def name(label: str) -> Formula:
    return Formula("name", label)


def number(value: float) -> Formula:
    return minus(number(-value)) if value < 0 else Formula("number", f"{value:.6g}")


ZERO, ONE = number(0), number(1)


def minus(a: Formula) -> Formula:
    return a.parts[0] if a.kind == "minus" else node("minus", a)


def add(*terms: Formula) -> Formula:
    return _flat("sum", terms, ZERO)


def multiply(a: Formula, b: Formula) -> Formula:
    (top_a, bottom_a), (top_b, bottom_b) = _over(a), _over(b)
    return _signed(a, b, (top_a, top_b), (bottom_a, bottom_b))


def divide(a: Formula, b: Formula) -> Formula:
    (top_a, bottom_a), (top_b, bottom_b) = _over(a), _over(b)
    return _signed(a, b, (top_a, bottom_b), (bottom_a, top_b))


def _flat(kind: str, parts: Iterable[Formula], neutral: Formula) -> Formula:
    kept = [x for part in parts for x in (part.parts if part.kind == kind else [part])]
    kept = [x for x in kept if x != neutral] or [neutral]
    return kept[0] if len(kept) == 1 else node(kind, *kept)


def _over(a: Formula) -> tuple[Formula, ...]:
    """The numerator and denominator, without the sign."""
    a = a.parts[0] if a.kind == "minus" else a
    return a.parts if a.kind == "ratio" else (a, ONE)


def _signed(a: Formula, b: Formula, above: Iterable[Formula], below: Iterable[Formula]) -> Formula:
    top, bottom = _flat("product", above, ONE), _flat("product", below, ONE)
    value = top if bottom == ONE else node("ratio", top, bottom)
    return minus(value) if (a.kind == "minus") != (b.kind == "minus") else value


def written(formula: Formula, *, latex: bool) -> str:
    """The text form is a Python expression."""
    return _write(formula, latex)[0]


def _write(formula: Formula, latex: bool) -> tuple[str, int]:
    """The formula, and how tightly it binds."""

    def part(inner: Formula, least: int = _LOOSE) -> str:
        text, binding = _write(inner, latex)
        if binding >= least:
            return text
        return rf"\left({text}\right)" if latex else f"({text})"

    label, parts = formula.label, formula.parts
    match formula.kind:
        case "name":
            return _latex_name(label) if latex else label, _ATOM
        case "number" if latex and "e" in label:
            digits, exponent = label.split("e")
            return rf"{digits} \cdot 10^{{{int(exponent)}}}", _PRODUCT
        case "number":
            return label.replace("inf", r"\infty") if latex else label, _ATOM
        case "minus":
            return f"-{part(parts[0], _PRODUCT)}", _SUM
        case "sum":
            rest = (
                f" - {part(x.parts[0], _PRODUCT)}" if x.kind == "minus" else f" + {part(x, _SUM)}"
                for x in parts[1:]
            )
            return part(parts[0], _SUM) + "".join(rest), _SUM
        case "product" if latex:
            signs = (r" \cdot " if x.kind == "number" else r"\," for x in parts[1:])
            factors = zip(["", *signs], parts, strict=True)
            return "".join(sign + part(x, _PRODUCT) for sign, x in factors), _PRODUCT
        case "product":
            return " * ".join(part(x, _PRODUCT) for x in parts), _PRODUCT
        case "ratio" if latex:
            return rf"\frac{{{part(parts[0])}}}{{{part(parts[1])}}}", _PRODUCT
        case "ratio":
            return f"{part(parts[0], _PRODUCT)} / {part(parts[1], _POWER)}", _PRODUCT
        case "power" if latex:
            return f"{part(parts[0], _ATOM)}^{{{part(parts[1])}}}", _POWER
        case "power":
            return f"{part(parts[0], _ATOM)}**{part(parts[1], _ATOM)}", _POWER
        case "infix":
            sign = (_RELATIONS | _CONNECTIVES).get(label, r"\cdot") if latex else label
            return f"{part(parts[0], _POWER)} {sign} {part(parts[1], _POWER)}", _LOOSE
        case "index":
            return f"{part(parts[0], _ATOM)}[{label}]", _ATOM
    arguments = ", ".join(map(part, parts))
    if latex:
        return rf"\mathrm{{{_escaped(label)}}}\left({arguments}\right)", _ATOM
    return f"{label}({arguments})", _ATOM


def _latex_name(label: str) -> str:
    if not (found := _LETTER_AND_INDEX.fullmatch(label)):
        return rf"\mathrm{{{_escaped(label)}}}"
    letter, index = found[1] or found[4], found[2] or found[3] or found[5]
    return ("\\" if len(letter) > 1 else "") + letter + (f"_{{{index}}}" if index else "")


def _escaped(label: str) -> str:
    def plain(character: str) -> str:
        if character.isalnum() or character in "+-.,()/":
            return character
        return "\\" + character if character in "_ %#${}" else "?"

    return "".join(map(plain, label))
