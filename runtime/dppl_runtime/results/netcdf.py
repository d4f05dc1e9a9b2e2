"""Files for ArviZ, from which the whole posterior can be loaded again."""

import os
import zlib
from pathlib import Path

import numpy as np

from dppl_runtime.errors import DpplError
from dppl_runtime.results import document
from dppl_runtime.results.groups import groups_of, import_arviz
from dppl_runtime.results.posterior import Posterior

_GROUP = "dppl2pyro"  # holds the JSON document, compressed: ArviZ has no place for weights


def write(posterior: Posterior, path: Path) -> None:
    import_arviz()
    import xarray

    packed = np.frombuffer(zlib.compress(document.dumps(posterior).encode(), 1), np.uint8)
    groups = {**groups_of(posterior), _GROUP: xarray.Dataset({"document": ("byte", packed)})}
    for index, (name, dataset) in enumerate(groups.items()):
        dataset.to_netcdf(path, mode="a" if index else "w", group=name, engine="h5netcdf")


def read(path: str | os.PathLike[str]) -> bytes:
    import_arviz()
    import xarray

    Path(path).stat()
    try:
        with xarray.open_dataset(path, group=_GROUP, engine="h5netcdf") as dataset:
            return zlib.decompress(dataset["document"].values.tobytes())
    except (OSError, KeyError, ValueError, zlib.error):
        raise DpplError(f"{path} is damaged, or is not a saved posterior") from None
