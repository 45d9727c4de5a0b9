"""The declaration from which every engine and estimator works."""

import functools
import operator
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any, Self, TypeVar

import jax
import numpy as np

from jaxepi.errors import InputError, check_names
from jaxepi.models.flows import Flow, Kind, Pulse, with_halves
from jaxepi.models.inspection.switches import Use, inspect_use
from jaxepi.models.named import Named, Recording
from jaxepi.models.strata.matrices import entries_of
from jaxepi.models.trees import Tree, as_tree, is_example
from jaxepi.runtime.traces import Call, Code, is_code, noted, one_request
from jaxepi.runtime.tracing import float_type
from jaxepi.runtime.xla.jaxprs import Fingerprint, fingerprint, on_own_arrays

T = TypeVar("T")
Recipe = tuple[Callable[..., Any], tuple[Any, ...]]
"""A function and its arguments."""
Values = dict[str, Any]


@dataclass(frozen=True)
class NotNegative:
    """A condition that reads only the entries of a sparse matrix."""

    name: str

    def __call__(self, p: Named) -> Any:
        return entries_of(p._held(self.name)) >= 0


def remembered(work: Callable[["Declaration"], T]) -> Callable[["Declaration"], T]:
    """Do `work` once for each model and precision, and again if its functions change."""

    @functools.wraps(work)
    def recall(model: "Declaration") -> T:
        memo, now = model._memo.setdefault(float_type(), {}), model._fingerprint()
        if memo.get(Fingerprint) != now:
            memo.clear()
            memo[Fingerprint] = now
        if work not in memo:
            memo[work] = work(model)
        return memo[work]

    return recall


class Declaration(Code):
    """The part of a `Model` that says what it is. The numerical code reads only this."""

    flows: Mapping[str, Flow]
    parameters: tuple[str, ...]
    compartments: tuple[str, ...]
    strata: Mapping[str, tuple[str, ...]]
    outside: tuple[str, ...]
    proportions: tuple[str, ...]
    name: str
    _conditions: Mapping[str, Callable[[Any], Any]]
    _infected: tuple[str, ...] | None
    _axes: Mapping[str, tuple[str | int, ...]]
    _examples: dict[str, Tree]  # Of the parameters that are trees.
    _memo: dict[Any, Any]  # What has been worked out from the rates. It must not hold the model.
    _recipe: Recipe | None
    _made_from: bytes  # The digest of the functions that `staged` or `stratify` read to make it.
    _wholes: Mapping[str, tuple[str, ...]]  # The parts of what `staged` has split.
    _mixing: tuple[str, ...]  # The contact matrices of `stratify`.
    _notes: tuple[str, ...] = ()  # How close its stages are to the shapes that were asked for.

    def __init__(
        self,
        flows: Mapping[str, Flow],
        parameters: Sequence[str] | Mapping[str, Any] = (),
        *,
        compartments: Sequence[str] | None = None,
        strata: Mapping[str, Sequence[object]] | None = None,
        outside: Sequence[str] = (),
        proportions: Sequence[str] = (),
        conditions: Mapping[str, Callable[[Any], Any]] | None = None,
        infected: Sequence[str] | None = None,
        name: str = "model",
    ) -> None:
        if not isinstance(strata, Mapping | None):
            raise InputError(f"`strata` maps an axis to its labels, as in dict(age={strata!r}).")
        labels = {axis: stratum_labels(axis, given) for axis, given in (strata or {}).items()}
        declared = parameters.items() if isinstance(parameters, Mapping) else ()
        examples = {name: as_tree(value) for name, value in declared if is_example(value)}
        if examples:
            parameters = dict(declared) | dict.fromkeys(examples, ())
        _check_flows(flows)
        flows = with_halves(flows)
        axes = _with_implied(_parameter_axes(parameters, labels), flows, labels)
        vars(self).update(
            compartments=_compartments(flows, compartments),
            flows=MappingProxyType(flows),
            parameters=tuple(axes),
            strata=MappingProxyType(labels),
            outside=as_tuple(outside),
            proportions=as_tuple(proportions),
            name=name,
            _conditions=dict(conditions or {}) | _implied_conditions(flows),
            _infected=None if infected is None else as_tuple(infected),
            _axes=axes,
            _examples=examples,
            _memo={},
            _recipe=None,
            _made_from=b"",
            _wholes={},
            _mixing=(),
        )
        self._belongs_to(self)
        check_names("compartment", self.outside + (self._infected or ()), self.compartments)
        check_names("parameter", self.proportions, self.parameters)
        if shared := set(labels) & {*self.compartments, *self.flows}:
            raise InputError(
                f"{shared.pop()!r} names both an axis and a compartment or flow. Rename one."
            )
        if set(self.outside) == set(self.compartments):
            raise InputError("`outside` lists every compartment. Leave some in the population.")
        with one_request():
            _ = self._condition_reads, self._uses  # So that mistakes show at declaration.

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("A Model cannot be changed. Declare a new one.")

    def __repr__(self) -> str:
        lines = [f"Model {self.name!r} with parameters {', '.join(self.parameters) or 'none'}"]
        lines += [f"  {name}: {flow}" for name, flow in self.flows.items()]
        lines += [f"  by {axis}: {', '.join(labels)}" for axis, labels in self.strata.items()]
        return "\n  ".join(["\n".join(lines), *self._notes])

    def __deepcopy__(self, memo: Any) -> Self:
        return self  # It cannot change, and so its compiled programs go on serving.

    def __copy__(self) -> Self:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        plain = dict(flows=dict(self.flows), strata=dict(self.strata), _memo={}, _owner=None)
        return self._recipe or (object.__new__, (type(self),), vars(self) | plain)

    def __setstate__(self, state: dict[str, Any]) -> None:
        frozen = {name: MappingProxyType(state[name]) for name in ("flows", "strata")}
        vars(self).update(state | frozen)
        self._belongs_to(self)

    def _made_by(self, function: Callable[..., Any], *args: Any) -> Self:
        """Pickle it as this call, so that its functions need no pickling."""
        vars(self)["_recipe"] = (function, args)
        # From now on it is told by its original's functions, from which its memo came too.
        self._memo.pop((Call, float_type()), None)
        self._memo.setdefault(float_type(), {})[Fingerprint] = self._fingerprint()
        return self

    def _with(self, **private: Any) -> Self:
        """Finish a model that has just been made."""
        vars(self).update(private)
        return self

    @property
    @remembered
    def _uses(self) -> dict[str, Use]:
        """Of each flow's rate."""
        first_with = {id(flow.rate): name for name, flow in list(self.flows.items())[::-1]}
        tried = functools.cache(lambda rate: self._try_rate(first_with[rate]))
        return {name: tried(id(flow.rate)) for name, flow in self.flows.items()}

    @property
    @remembered
    def _condition_reads(self) -> dict[str, tuple[str, ...]]:
        return {rule: self._try_condition(rule) for rule in self._conditions}

    @property
    def _reads_time(self) -> bool:
        uses = self._uses.items()
        return any(use.reads_time and self.flows[name]._kind != "pulse" for name, use in uses)

    def _of_kind(self, kind: Kind) -> dict[int, Any]:
        """Such flows, by their numbers."""
        return {i: flow for i, flow in enumerate(self.flows.values()) if flow._kind == kind}

    def _parts(self, names: Sequence[str]) -> tuple[str, ...]:
        """These compartments or flows, with the stages in the place of each whole."""
        return tuple(part for name in names for part in self._wholes.get(name, (name,)))

    def _over_strata(self, name: str, value: Any) -> Any:
        """A parameter that varies over some of the strata's axes, in the strata's shape."""
        axes = self._axes[name]
        value = value.transpose([axes.index(axis) for axis in self.strata if axis in axes])
        lengths = [len(labels) if axis in axes else 1 for axis, labels in self.strata.items()]
        return jax.numpy.broadcast_to(value.reshape(lengths), self._shape)

    @property
    def _shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.strata.values()))

    def _parameter_shape(self, name: str) -> tuple[int, ...]:
        return tuple(len(self.strata[a]) if isinstance(a, str) else a for a in self._axes[name])

    def _stand_in_values(self, filled: Callable[[tuple[int, ...]], Any] = np.zeros) -> Values:
        """Parameters to trace a rate on."""
        values = {name: filled(self._parameter_shape(name)) for name in self.parameters}
        return values | self._examples

    def _stand_in_point(self) -> tuple[float, Values, Values]:
        counts = {name: np.zeros(self._shape) for name in (*self.compartments, "N")}
        return 0.0, counts, self._stand_in_values()

    def _rate(self, name: str, t: Any, counts: Values, values: Mapping[str, Any]) -> Any:
        given = self, name, t, Named("compartment", counts), Named("parameter", values)
        # A tree may bring code of its own, which its example does not show.
        rate = functools.partial(noted if self._examples else operator.call, _rate_of, *given)
        return on_own_arrays(rate) if float_type() == np.float32 and self._original() else rate()

    def _original(self) -> "Declaration | None":
        """The model whose functions it has, as its user wrote it. The catalogue's have none."""
        if self._recipe is None:
            return self
        return next((x._original() for x in self._recipe[1] if isinstance(x, Declaration)), None)

    def _outline(self) -> Hashable:
        if self._recipe:
            make, args = self._recipe
            return make, self._made_from, *(x._outline() if is_code(x) else x for x in args)
        if "outline" not in self._memo:
            flows = {n: (x._kind, vars(x) | dict(rate=0, whole=0)) for n, x in self.flows.items()}
            rest = (self.compartments, self.strata, self.outside, self.proportions, self.name)
            private = (self._axes, self._infected, self._wholes, self._mixing, [*self._conditions])
            self._memo["outline"] = fingerprint((flows, rest, private))
        return self._memo["outline"]

    def _calls(self) -> list[Call]:
        if (original := self._original()) is None:
            return []
        if (key := (Call, float_type())) not in self._memo:
            kind = functools.partial(jax.ShapeDtypeStruct, dtype=float_type())
            counts = dict.fromkeys((*original.compartments, "N"), kind(original._shape))
            point = kind(()), counts, original._stand_in_values(kind)
            self._memo[key] = Call.of(_all_functions, self._stand_in(), *point)
        return [self._memo[key]]

    def _fingerprint(self) -> Fingerprint | None:
        """Of what its user's functions do now."""
        return next((call.current() for call in self._calls()), None)

    def _try_condition(self, rule: str) -> tuple[str, ...]:
        """Run one condition, so that mistakes show at declaration. Gives the names it reads."""
        if not callable(test := self._conditions[rule]):
            raise InputError(
                f"The condition {rule!r} must be a function such as `lambda p: p.beta > 0`, "
                f"not {test!r}."
            )
        values = Recording(self._stand_in_values(lambda _: np.full(1, 0.5)))
        with np.errstate(all="ignore"):
            test(Named("parameter", values))
        return tuple(values.read)

    def _try_rate(self, name: str) -> Use:
        """Trace one rate, so that mistakes show at declaration."""
        pulse, rate = self.flows[name]._kind == "pulse", functools.partial(self._rate, name)
        what = f"The {'size of the pulse' if pulse else 'rate of the flow'} {name!r}"
        use = inspect_use(what, rate, *self._stand_in_point()[1:])
        shape = use.shape
        fits = len(shape) == len(self._shape) and all(
            length in (1, wanted) for length, wanted in zip(shape, self._shape, strict=True)
        )
        if shape and not fits:
            raise InputError(
                f"{what} has shape {shape}. It must be one number or have the shape of "
                f"`strata`, {self._shape}."
            )
        return use


def _rate_of(model: Declaration, name: str, t: Any, x: Named, p: Named) -> jax.Array:
    if (value := model.flows[name].rate(t, x, p)) is None:
        raise InputError("Its function returns nothing.")
    return jax.numpy.asarray(value, float)


def _all_functions(model: Declaration, t: Any, counts: Values, values: Values) -> list[Any]:
    original, x, p = model._original(), Named("compartment", counts), Named("parameter", values)
    assert original is not None
    rates = [flow.rate for flow in original.flows.values()]
    results = {key: rate(t, x, p) for key, rate in {id(rate): rate for rate in rates}.items()}
    return [results[id(rate)] for rate in rates] + [f(p) for f in original._conditions.values()]


def as_tuple(names: Any) -> tuple[Any, ...]:
    """One name or several, as a tuple."""
    return (names,) if isinstance(names, str | int) else tuple(names)


def _distinct(kind: str, names: Sequence[str]) -> tuple[str, ...]:
    for name in names:
        if not isinstance(name, str) or not name:
            raise InputError(f"A {kind} is named by text, not by {name!r}.")
        if names.count(name) > 1:
            raise InputError(f"The {kind} {name!r} is listed twice. List it once.")
    return tuple(names)


def stratum_labels(axis: str, labels: Sequence[object]) -> tuple[str, ...]:
    if isinstance(labels, str | int) or len(labels) == 0 or axis in ("time", "replicate"):
        raise InputError(
            f"`strata` maps an axis other than 'time' and 'replicate' to a list of labels, such "
            f"as dict(age=['child', 'adult']), not {axis}={labels!r}."
        )
    return _distinct("stratum", [str(label) for label in labels])


def _parameter_axes(
    parameters: Sequence[str] | Mapping[str, Sequence[str | int]], strata: Mapping[str, Any]
) -> dict[str, tuple[str | int, ...]]:
    if not isinstance(parameters, Mapping):
        return dict.fromkeys(_distinct("parameter", as_tuple(parameters)), ())
    for name, axes in parameters.items():
        if not isinstance(axes, str | tuple | list):
            raise InputError(
                f"A model declares the axes of {name!r}, such as (), not its value {axes!r}. "
                "Give values when you simulate or fit."
            )
        check_names("axis", [a for a in as_tuple(axes) if not isinstance(a, int)], strata)
    return {name: as_tuple(axes) for name, axes in parameters.items()}


def _with_implied(
    axes: dict[str, tuple[str | int, ...]], flows: Mapping[str, Flow], strata: Mapping[str, Any]
) -> dict[str, tuple[str | int, ...]]:
    """Add the parameters that flows name, and check the axes of those that are declared."""
    for name, flow in flows.items():
        if flow.noise and not set(axes.setdefault(flow.noise, ())) <= set(strata):
            raise InputError(f"{flow.noise!r} must be one number, or one for each stratum.")
        if isinstance(flow, Pulse) and isinstance(flow.times, str):
            own = axes.setdefault(flow.times, ())
            if len(own) > 1 or set(own) & set(strata):
                raise InputError(
                    f"{flow.times!r} holds the times of {name!r}, which all strata share. Declare "
                    "its axes as () for one time, or as (3,) for three."
                )
        if flow.moves:
            own = axes.setdefault(flow.moves, tuple(strata) * 2)
            if len(own) != 2 or own[0] != own[1] or own[0] not in strata:
                raise InputError(
                    f"The flow {name!r} moves people between strata, so {flow.moves!r} must be a "
                    f"matrix over one axis of `strata`, as in dict({flow.moves}=('age', 'age'))."
                )
    return axes


def _implied_conditions(flows: Mapping[str, Flow]) -> dict[str, Callable[[Any], Any]]:
    rules = {f"no rate in {f.moves} may be negative": f.moves for f in flows.values() if f.moves}
    rules |= {
        f"the noise {f.noise} may not be negative": f.noise for f in flows.values() if f.noise
    }
    return {rule: NotNegative(name) for rule, name in rules.items()}


def _check_flows(flows: Mapping[str, Flow]) -> None:
    if not (isinstance(flows, Mapping) and flows):
        raise InputError("`flows` must name at least one flow, as in dict(recovery=Flow(...)).")
    _distinct("flow", list(flows))
    for name, flow in flows.items():
        if not isinstance(flow, Flow):
            raise InputError(f"The flow {name!r} must be a jaxepi.Flow, not {flow!r}.")


def _compartments(flows: Mapping[str, Flow], listed: Sequence[str] | None) -> tuple[str, ...]:
    ends = (end for flow in flows.values() for end in (flow.source, flow.target))
    used = [end for end in dict.fromkeys(ends) if end is not None]
    names = _distinct("compartment", used if listed is None else as_tuple(listed))
    check_names("compartment", used, names)
    if "N" in names:
        raise InputError("'N' stands for the population. Give that compartment another name.")
    if shared := set(names) & set(flows):
        raise InputError(f"{shared.pop()!r} names both a flow and a compartment. Rename one.")
    alike = [name for name in names if sum(name.lower() == n.lower() for n in names) > 1]
    if alike and listed is None:
        raise InputError(
            f"The compartments {alike[0]!r} and {alike[1]!r} look like one, misspelt. "
            "If both are meant, list them in `compartments`."
        )
    return names
