"""A posterior together with what `infer` said about it."""

import warnings

import dppl_runtime as rt

from support import posterior


def doubted(source, method):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = posterior(source, method)
    return result, [str(w.message) for w in caught if w.category is rt.DpplWarning]
