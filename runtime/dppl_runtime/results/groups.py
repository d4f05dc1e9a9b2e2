"""A posterior as ArviZ's groups. They are made with xarray, which serves ArviZ 0.23 and 1 alike."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from dppl_runtime.errors import DpplError, missing_extra, warn
from dppl_runtime.results.layout import components, leaves_of
from dppl_runtime.results.posterior import Posterior
from dppl_runtime.results.sites import Sites
from dppl_runtime.results.statistics import equally_weighted
from dppl_runtime.results.ties import smoothable
from dppl_runtime.values.nests import flatten, unflatten

_Variables = list[tuple[str, np.ndarray]]  # each with a row for each equally weighted sample


def import_arviz() -> Any:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FutureWarning)
            import arviz
    except ImportError:
        raise missing_extra("a result for ArviZ", "arviz", "arviz") from None
    return arviz


def is_version_0(arviz: Any) -> bool:
    return arviz.__version__.startswith("0.")


def to_arviz(posterior: Posterior) -> Any:
    arviz, groups = import_arviz(), groups_of(posterior)
    import xarray

    for note in posterior._sites.notes:
        warn(note)
    return (
        arviz.InferenceData(**groups) if is_version_0(arviz) else xarray.DataTree.from_dict(groups)
    )


def groups_of(posterior: Posterior) -> dict[str, Any]:
    posterior._check_alive()
    facts, sites = posterior._facts, posterior._sites
    picked = sites.picked if len(sites.picked) else equally_weighted(posterior._log_weights)
    chains, stage = facts.chains or 1, "prior" if facts.predictive == "prior" else "posterior"
    variables = _beside(_result(posterior, picked) if not facts.predictive else [], sites)
    if not variables and not facts.predictive:
        raise DpplError("ArviZ needs samples that are numbers, in nests of one form and length")
    data = {name: site for name, site in sites.observed.items() if site.values is not None}
    simulated = [(name, s.simulated) for name, s in data.items() if s.simulated is not None]
    groups = {
        stage: _dataset(variables, chains),
        "sample_stats": _dataset([(n, x[picked]) for n, x in posterior._steps.items()], chains),
        f"{stage}_predictive": _dataset([(n, sites.by_pick(x)) for n, x in simulated], chains),
        "log_likelihood": _log_likelihood(sites, chains) if stage == "posterior" else None,
        "observed_data": _dataset([(name, s.values[None]) for name, s in data.items()], None),  # type: ignore[index]
        "constant_data": _constants(sites),
    }
    known = {
        "inference_library": "dppl2pyro",
        "method": facts.method,
        "seed": str(facts.seed),
        "log_evidence": facts.log_evidence,
        "effective_sample_size": posterior.effective_sample_size,
        "divergences": facts.divergences,
        "notes": "; ".join(sites.notes) or None,
    }
    groups[stage].attrs.update({key: value for key, value in known.items() if value is not None})
    return {name: group for name, group in groups.items() if group}


def _result(posterior: Posterior, picked: np.ndarray) -> _Variables:
    samples = posterior._live[0]
    if not samples.columns:
        return []
    places = (posterior._weights > 0).cumsum()[picked] - 1  # among the live samples
    value = unflatten(samples.outline, [column[places] for column in samples.columns])
    variables: _Variables = []
    for name, part in components(value, posterior._facts.names):
        array = _stacked(part)
        variables += [(name, array)] if array is not None else leaves_of(name, part)
    return variables


def _stacked(part: Any) -> np.ndarray | None:
    """Nested sequences and tuples as further dimensions, if they are rectangular."""
    if isinstance(part, np.ndarray):
        return part
    if not isinstance(part, list | tuple) or len({flatten(item)[1] for item in part}) != 1:
        return None
    inner = [_stacked(item) for item in part]
    return None if inner[0] is None else np.stack(inner, 1)  # type: ignore[arg-type]


def _beside(result: _Variables, sites: Sites) -> _Variables:
    """The result keeps its names. A draw with the name of something else in it gets a suffix."""
    variables = dict(result)
    for name, by_run in sites.draws.items():
        values = sites.by_pick(by_run)
        while name in variables and not _is_same(variables[name], values):
            name += "_draw"
        variables.setdefault(name, values)
    return list(variables.items())


def _is_same(a: np.ndarray, b: np.ndarray) -> bool:
    return a.size == b.size and np.allclose(a.ravel(), b.ravel(), rtol=1e-9, atol=0)


def _log_likelihood(sites: Sites, chains: int) -> Any:
    """One variable, since `loo` and `compare` ask which is meant if there are several."""
    tables = {
        name: smoothable(sites, site)
        for name, site in sites.observed.items()
        if site.log_likelihood is not None
    }
    if len(tables) <= 1:
        return _dataset([*tables.items()], chains)
    dataset = _dataset([("all", np.concatenate([*tables.values()], 1))], chains)
    names = np.repeat([*tables], [table.shape[1] for table in tables.values()])
    return dataset.assign_coords(site=("all_dim_0", names))


def _constants(sites: Sites) -> Any:
    """The covariates, each along the dimension of its observations."""
    import xarray

    data = {name: site.values for name, site in sites.observed.items() if site.values is not None}
    free = _under_free_names([(name, values[None]) for name, values in data.items()])
    return xarray.Dataset(
        {
            label if len(data) == 1 else f"{own}.{label}": (f"{own}_dim_0", column)
            for name, own in zip(data, free)
            for label, column in sites.observed[name].covariates.items()
        }
    )


def _dataset(variables: _Variables, chains: int | None) -> Any:
    """Without chains, each variable has one row, which stands for itself."""
    import xarray

    arrays: dict[str, Any] = {}
    for name, array in _under_free_names(variables).items():
        own = _with_dimensions(name, array)[1:]
        if chains:
            shape = (chains, len(array) // chains, *array.shape[1:])
            arrays[name] = ["chain", "draw", *own], array.reshape(shape)
        else:
            arrays[name] = own, array[0]
    dataset = xarray.Dataset(arrays)
    return dataset.assign_coords({name: np.arange(size) for name, size in dataset.sizes.items()})


def _under_free_names(variables: _Variables) -> Mapping[str, np.ndarray]:
    """A variable with the name of a dimension would be lost, so it gets an underscore."""
    own = {name for name, _ in variables}
    taken = {"chain", "draw"}
    chosen = {}
    for index, (name, array) in sorted(enumerate(variables), key=lambda item: len(item[1][0])):
        free = name.replace("/", "_")
        while any(word in taken for word in _with_dimensions(free, array)) or (
            free != name and free in own
        ):
            free += "_"
        taken.update(_with_dimensions(free, array))
        chosen[index] = free
    return {chosen[index]: array for index, (_, array) in enumerate(variables)}


def _with_dimensions(name: str, array: np.ndarray) -> list[str]:
    return [name, *(f"{name}_dim_{axis}" for axis in range(array.ndim - 1))]
