"""A posterior as strict JSON, and back. `docs/results.md` describes the format.

A reader of version 1 has to stay: whatever a release has saved opens in every later one.
"""

import json
import math
from functools import cache
from typing import Any

import numpy as np

from dppl_runtime.errors import DpplError
from dppl_runtime.results.posterior import Facts, Posterior
from dppl_runtime.results.samples import Samples
from dppl_runtime.values.nests import LoadedVariant, Record, Variant, parts

FORMAT, VERSION = "dppl2pyro posterior", 1
_SCALARS = {bool: "bool", int: "int", float: "float", str: "string"}
_DEEPEST = 400  # what JSON readers can be expected to take


def dumps(posterior: Posterior) -> str:
    facts, values = posterior._facts, posterior.samples
    type = _type_of(values, 0)
    document = {
        "format": FORMAT,
        "format_version": VERSION,
        "method": facts.method,
        "options": facts.options,
        "seed": facts.seed,
        "log_evidence": _number(facts.log_evidence),
        "chains": facts.chains,
        "accept_rate": facts.accept_rate,
        "divergences": facts.divergences,
        "ess_bound": _number(facts.ess_bound),
        "names": facts.names,
        "type": type,
        "log_weights": [_number(weight) for weight in posterior._log_weights.tolist()],
        "samples": [_encoded(value, type, 0) for value in values],
    }
    lines = [f"  {json.dumps(k)}: {json.dumps(v, allow_nan=False)}" for k, v in document.items()]
    return "{\n" + ",\n".join(lines) + "\n}\n"


def _number(x: float | None) -> float | str | None:
    if x is None or math.isfinite(x):
        return x
    return "NaN" if math.isnan(x) else "Infinity" if x > 0 else "-Infinity"


def _type_of(values: list[Any], depth: int) -> Any:
    """What tells a reader tuples from sequences and floats from strings, for all these values."""
    kinds = set(map(type, values))
    if depth > _DEEPEST:
        raise DpplError(f"a value nested deeper than {_DEEPEST} cannot be saved")
    if kinds & {str, float} or kinds <= {int} or kinds == {bool}:
        return _SCALARS[next((kind for kind in (str, float, bool) if kind in kinds), int)]
    if isinstance(values[0], Variant):
        return "variant"
    found: list[Any] = [parts(value) for value in values]
    if found[0] is None or found[0][0][0] not in (list, tuple, Record):
        raise DpplError("samples that hold functions, distributions or references cannot be saved")
    kind, form = found[0][0]
    if kind is list:
        return {"sequence": _type_of([item for _, items in found for item in items], depth + 1)}
    inner = [_type_of(list(column), depth + 1) for column in zip(*[items for _, items in found])]
    return {"tuple": inner} if kind is tuple else {"record": dict(zip(form, inner))}


def _encoded(value: Any, type: Any, depth: int) -> Any:
    match type:
        case "float":
            return _number(float(value))
        case "string":
            return "".join(value)
        case "variant":
            inner = _type_of([value.value], depth + 1)
            payload = _encoded(value.value, inner, depth + 2)
            return {"constructor": value.__class__.__name__, "type": inner, "value": payload}
        case {"sequence": inner}:
            return [_encoded(item, inner, depth + 1) for item in value]
        case {"tuple": inner}:
            return [_encoded(item, part, depth + 1) for item, part in zip(value or (), inner)]
        case {"record": inner}:
            return {label: _encoded(value[label], part, depth + 1) for label, part in inner.items()}
    return value


@cache
def _constructor(name: str) -> type:
    return type(name, (LoadedVariant,), {"__reduce__": lambda self: (_variant, (name, self.value))})


def _variant(name: str, value: Any) -> Variant:
    return _constructor(name)(value)


def _decoded(value: Any, type: Any) -> Any:
    match type, value:
        case "float", int() | float() | "NaN" | "Infinity" | "-Infinity":
            return float(value)
        case ("int", int()) | ("bool", bool()) | ("string", str()):
            return value
        case "variant", {"constructor": str(name), "type": inner, "value": payload}:
            return _variant(name, _decoded(payload, inner))
        case {"sequence": inner}, list():
            return [_decoded(item, inner) for item in value]
        case {"tuple": inner}, list():
            return tuple(_decoded(item, part) for item, part in zip(value, inner, strict=True))
        case {"record": inner}, dict():
            return Record(**{label: _decoded(value[label], part) for label, part in inner.items()})
    raise ValueError(f"{str(value)[:40]} is not of the type {type}")


def loads(text: str | bytes, name: str) -> Posterior:
    try:
        document = json.loads(text)
        if not isinstance(document, dict) or document.get("format") != FORMAT:
            raise DpplError(f"{name} is not a saved posterior")
        if (version := document["format_version"]) != VERSION:
            raise DpplError(f"{name} has format version {version}, which needs a newer dppl2pyro")
        return _version_1(document)
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
        problem = f"it has no {error}" if isinstance(error, KeyError) else error
        raise DpplError(f"{name} is damaged: {problem}") from None


def _version_1(document: dict[str, Any]) -> Posterior:
    samples = Samples.of([_decoded(value, document["type"]) for value in document["samples"]])
    log_weights = np.array(_decoded(document["log_weights"], {"sequence": "float"}), float)
    if len(log_weights) != samples.count or not (log_weights < math.inf).all():
        raise ValueError("its weights do not match its samples")
    evidence = document["log_evidence"]
    same = ("method", "options", "seed", "names", "chains", "accept_rate", "divergences")
    facts = Facts(
        **{key: document[key] for key in same},
        log_evidence=None if evidence is None else float(evidence),
        ess_bound=float(document["ess_bound"]),
    )
    return Posterior(samples, log_weights, facts)
