"""Points whose likelihood is the same in many samples, and what that means for leaving them out.

Importance sampling can only reweigh what the posterior holds. If a point has ruled out the other
values of a label, its likelihood is the same in all samples, and nothing shows that they would come
back without it. Such ties hide an error of any size. Those of copies, from resampling or from a
chain that stays, hide nothing.
"""

import numpy as np

from dppl_runtime.results.loo import tail_length
from dppl_runtime.results.sites import Observed, Sites

_FEW_VALUES = 20  # of a point's likelihood; the samples of a sound fit have more, copies or not
_ROUNDING = 1e-12


def tied(sites: Sites, site: Observed) -> np.ndarray:
    """For each point, whether its likelihood has a few values only, and no tail to judge by."""
    assert site.log_likelihood is not None
    table = sites.by_pick(site.log_likelihood)
    is_tied = _lowest(table).sum(0) > tail_length(len(table))
    for point in np.flatnonzero(is_tied):
        is_tied[point] = len(np.unique(table[:, point])) < _FEW_VALUES
    if site.values is None:  # a weight of 1 is a constraint, or a value surely below its limit
        is_tied &= table.any(0)
    is_constant = (table == table[0]).all(0)
    if not (sites.notes or any(map(_is_discrete, sites.draws.values()))):
        # No draw bears on such a point, as on a known state at time 0 among later measurements.
        is_tied &= ~(is_constant & (not sites.draws or is_tied.mean() < 0.5))
    return is_tied


def with_a_fixed_label(sites: Sites, site: Observed) -> np.ndarray:
    """For each point, whether it has a discrete draw of its own that is the same in all samples."""
    count = np.shape(site.log_likelihood)[1]  # type: ignore[arg-type]
    labels = [x for x in sites.draws.values() if _is_discrete(x) and x.shape[1:] == (count,)]
    return np.any([np.zeros(count, bool), *[(x == x[0]).all(0) for x in labels]], 0)


def smoothable(sites: Sites, site: Observed) -> np.ndarray:
    """The log likelihoods for ArviZ, whose smoothing warns of any tie, or gives NaN.

    Harmless ties of the lowest values are broken in the twelfth digit. It sees the others.
    """
    assert site.log_likelihood is not None
    table = sites.by_pick(site.log_likelihood)
    table = np.where(np.abs(table) < _ROUNDING, 0.0, table)
    is_lowest, is_tied = _lowest(table), tied(sites, site)
    noise = 9 * _ROUNDING * np.random.default_rng(0).random((len(table), 1))
    shift = noise * _magnitude(table) * ((is_lowest.sum(0) > 1) & ~is_tied)
    return np.where(is_lowest, table.min(0) - shift, table)


def _lowest(table: np.ndarray) -> np.ndarray:
    return table <= table.min(0) + _ROUNDING * _magnitude(table)


def _magnitude(table: np.ndarray) -> np.ndarray:
    return np.clip(np.abs(table.min(0)), 1, 1e6)


def _is_discrete(draws: np.ndarray) -> bool:
    return draws.dtype.kind != "f"
