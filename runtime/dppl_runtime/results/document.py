"""A posterior as strict JSON, and back. `docs/results.md` describes the format.

The reader of each version has to stay: whatever a release has saved opens in every later one.
"""

import base64
import json
import math
from collections.abc import Mapping
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from dppl_runtime.errors import DpplError
from dppl_runtime.results.posterior import Facts, Posterior
from dppl_runtime.results.samples import Samples
from dppl_runtime.results.sites import Memory, Observed, Sites
from dppl_runtime.results.transposed import from_rows, to_rows
from dppl_runtime.values.nests import LoadedVariant, Record, Variant, parts

FORMAT, VERSION = "dppl2pyro posterior", 2
_SCALARS = {bool: "bool", int: "int", float: "float", str: "string"}
_ELEMENTS = {"float": "<f8", "int": "<i8", "bool": "|b1"}
_ARRAYS = ("log_likelihood", "values", "simulated", "fitted", "band")  # of an observed site
_DEEPEST = 400  # what JSON readers can be expected to take


def dumps(posterior: Posterior) -> str:
    facts, samples, sites = posterior._facts, posterior._samples, posterior._sites
    rows = to_rows(samples)
    type = _type_of([samples.one(0)] if rows else samples.values, 0)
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
        "samples": rows or [_encoded(value, type, 0) for value in samples.values],
        "predictive": facts.predictive,
        "notes": list(sites.notes),
        "steps": _packed_all(posterior._steps),
        "picked": _packed(sites.picked),
        "draws": _packed_all(sites.draws),
        "observed": {
            name: {
                "label": site.label,
                **{key: _packed(getattr(site, key)) for key in _ARRAYS},
                "covariates": _packed_all(site.covariates),
            }
            for name, site in sites.observed.items()
        },
    }
    lines = [f"  {json.dumps(k)}: {json.dumps(v, allow_nan=False)}" for k, v in document.items()]
    return "{\n" + ",\n".join(lines) + "\n}\n"


def _number(x: float | None) -> float | str | None:
    if x is None or math.isfinite(x):
        return x
    return "NaN" if math.isnan(x) else "Infinity" if x > 0 else "-Infinity"


def _packed(array: np.ndarray | None) -> Any:
    """Millions of numbers take half the space as bytes, and a tenth of the time."""
    if array is None or array.dtype.kind == "U":
        return None if array is None else array.tolist()
    element = {"f": "float", "b": "bool"}.get(array.dtype.kind, "int")
    text = base64.b64encode(array.astype(_ELEMENTS[element]).tobytes()).decode()
    return {"type": element, "shape": array.shape, "base64": text}


def _packed_all(arrays: Mapping[str, np.ndarray]) -> dict[str, Any]:
    return {name: _packed(np.asarray(array)) for name, array in arrays.items()}


def _unpacked(entry: Any) -> Any:
    if entry is None or isinstance(entry, list):
        return None if entry is None else np.array(entry, str)
    data = bytearray(base64.b64decode(entry["base64"], validate=True))
    return np.frombuffer(data, _ELEMENTS[entry["type"]]).reshape(entry["shape"])


def _unpacked_all(entries: dict[str, Any]) -> dict[str, np.ndarray]:
    return {name: _unpacked(entry) for name, entry in entries.items()}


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
        if (version := document["format_version"]) not in (1, 2):
            raise DpplError(f"{name} has format version {version}, which needs a newer dppl2pyro")
        return Posterior(*_version_1(document)) if version == 1 else _version_2(document)
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
        problem = f"it has no {error}" if isinstance(error, KeyError) else error
        raise DpplError(f"{name} is damaged: {problem}") from None


def _version_1(document: dict[str, Any]) -> tuple[Samples, np.ndarray, Facts]:
    rows, type = document["samples"], document["type"]
    samples = from_rows(rows, type) or Samples.of([_decoded(value, type) for value in rows])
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
    return samples, log_weights, facts


def _version_2(document: dict[str, Any]) -> Posterior:
    samples, log_weights, facts = _version_1(document)
    observed = {
        name: Observed(
            label=site["label"],
            **{key: _unpacked(site[key]) for key in _ARRAYS},
            covariates=_unpacked_all(site["covariates"]),
        )
        for name, site in document["observed"].items()
    }
    picked, steps = _unpacked(document["picked"]), _unpacked_all(document["steps"])
    sites = Sites(picked, _unpacked_all(document["draws"]), observed, document["notes"])
    pointwise = [table for s in observed.values() for table in (s.log_likelihood, s.simulated)]
    runs = {len(table) for table in [*sites.draws.values(), *pointwise] if table is not None}
    counts = {len(column) for column in [*steps.values(), *[picked] * bool(len(picked))]}
    is_within = ((picked >= 0) & (picked < samples.count)).all()
    if runs - {len(np.unique(picked))} or counts - {samples.count} or not is_within:
        raise ValueError("its sites do not match its samples")
    facts = replace(facts, predictive=document["predictive"])
    return Posterior(samples, log_weights, facts, Memory(sites), steps)
