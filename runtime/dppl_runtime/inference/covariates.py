"""The columns beside the observed values, such as their times and subjects, from their rows."""

from collections.abc import Mapping, Sequence

import numpy as np

_Columns = Mapping[str, np.ndarray]


def joined_columns(pieces: Sequence[_Columns]) -> dict[str, np.ndarray]:
    """Those that all pieces have, with one kind of entry."""
    found = {}
    for name in pieces[0]:
        own = [piece[name] for piece in pieces if name in piece]
        if len(own) == len(pieces) and {x.dtype.kind for x in own} in ({"f"}, {"i"}, {"b"}, {"U"}):
            found[name] = np.concatenate(own)
    return found


def covariates(site: str, values: np.ndarray, columns: _Columns) -> tuple[str, _Columns]:
    """The data's own name for the values, and each other column that varies, once."""
    varying = {
        name: x for name, x in columns.items() if len(x) == len(values) and (x != x[0]).any()
    }
    same = [
        name for name, x in varying.items() if x.dtype.kind != "U" and np.array_equal(x, values)
    ]
    distinct = {column.tobytes(): name for name, column in reversed(varying.items())}
    kept = set(distinct.values()) - set(same)
    label = next((name for name in same if "." not in name), site)
    return label, {name: column for name, column in varying.items() if name in kept}
