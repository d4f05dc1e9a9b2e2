"""Posteriors for ArviZ."""

import os
import warnings
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from dppl_runtime.errors import DpplError, missing_extra
from dppl_runtime.results import document
from dppl_runtime.results.layout import components, leaves_of
from dppl_runtime.results.posterior import Posterior
from dppl_runtime.results.statistics import systematic
from dppl_runtime.values.nests import flatten, unflatten

_GROUP = "dppl2pyro"  # holds the JSON document, compressed: ArviZ has no place for weights


def import_arviz() -> Any:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FutureWarning)
            import arviz
    except ImportError:
        raise missing_extra("a result for ArviZ", "'arviz<1'", "arviz") from None
    return arviz


def to_arviz(posterior: Posterior) -> Any:
    arviz, facts = import_arviz(), posterior._facts
    samples, weights = posterior._live
    if not samples.columns:
        raise DpplError("ArviZ needs samples that are numbers, in nests of one form and length")
    count = posterior._samples.count
    if samples.count < count or np.ptp(weights) > 0:
        rng = np.random.default_rng(0)
        samples = samples.picked(rng.permutation(systematic(np.log(weights), count, rng)))
    columns = [column.reshape(facts.chains or 1, -1) for column in samples.columns or []]
    variables: list[tuple[str, np.ndarray]] = []
    for name, part in components(unflatten(samples.outline, columns), facts.names):
        array = _stacked(part)
        variables += [(name, array)] if array is not None else leaves_of(name, part)
    known = {
        "inference_library": "dppl2pyro",
        "method": facts.method,
        "seed": str(facts.seed),
        "log_evidence": facts.log_evidence,
        "effective_sample_size": posterior.effective_sample_size,
        "divergences": facts.divergences,
    }
    return arviz.from_dict(
        posterior=_under_free_names(variables),
        posterior_attrs={key: value for key, value in known.items() if value is not None},
    )


def _under_free_names(variables: list[tuple[str, np.ndarray]]) -> dict[str, np.ndarray]:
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
    return [name, *(f"{name}_dim_{axis}" for axis in range(array.ndim - 2))]


def _stacked(part: Any) -> np.ndarray | None:
    """Nested sequences and tuples as further dimensions, if they are rectangular."""
    if isinstance(part, np.ndarray):
        return part
    if not isinstance(part, list | tuple) or len({flatten(item)[1] for item in part}) != 1:
        return None
    inner = [_stacked(item) for item in part]
    return None if inner[0] is None else np.stack(inner, 2)  # type: ignore[arg-type]


def write(posterior: Posterior, path: Path) -> None:
    data = to_arviz(posterior)
    import xarray

    packed = np.frombuffer(zlib.compress(document.dumps(posterior).encode(), 1), np.uint8)
    data.to_netcdf(str(path))
    dataset = xarray.Dataset({"document": ("byte", packed)})
    dataset.to_netcdf(path, mode="a", group=_GROUP, engine="h5netcdf")


def read(path: str | os.PathLike[str]) -> bytes:
    import_arviz()
    import xarray

    Path(path).stat()
    try:
        with xarray.open_dataset(path, group=_GROUP, engine="h5netcdf") as dataset:
            return zlib.decompress(dataset["document"].values.tobytes())
    except (OSError, KeyError, ValueError, zlib.error):
        raise DpplError(f"{path} is damaged, or is not a saved posterior") from None
