"""The rows for distributions, and for scoring a value under one."""

from dataclasses import replace

from dppl2pyro.builtins.rows import Builtin, Does, group, row

_KINDS = {"f": "FloatN", "i": "Int", "s": "[FloatN]", "m": "[[FloatN]]", "d": "Dist FloatN"}


def _distribution(name: str, parameters: str, over: str, doc: str, link: str = "") -> Builtin:
    """`parameters` has a letter of `_KINDS` for each. The runtime's class has the same name."""
    type = " -> ".join([*(_KINDS[kind] for kind in parameters), f"Dist {over}"])
    return replace(row(name, type, f"rt.{name}", doc, Does.FAIL, "distribution"), link=link)


def _score(name: str, python: str, doc: str) -> Builtin:
    return row(name, "Dist a -> a -> FloatP", python, doc, Does.FAIL, "score")


# fmt: off
DISTRIBUTIONS = {
    **group(
        "Distributions",
        _distribution("Gaussian", "ff", "FloatN", "`mu sigma`"),
        _distribution("Beta", "ff", "FloatN", "`a b`"),
        _distribution("Gamma", "ff", "FloatN", "`shape scale`"),
        _distribution("Exponential", "f", "FloatN", "`rate`"),
        _distribution("Uniform", "ff", "FloatN", "`a b`"),
        _distribution("Bernoulli", "f", "Bool", "`p`", "sigmoid"),
        _distribution("Binomial", "if", "Int", "`n p`", "sigmoid"),
        _distribution("Poisson", "f", "Int", "`rate`", "exp"),
        _distribution("Geometric", "f", "Int", "`p`: failures before a success, from 0"),
        _distribution("Categorical", "s", "Int", "`ps`, which sum to 1", "softmax"),
        _distribution("Multinomial", "is", "[Int]", "`n ps`"),
        _distribution("Dirichlet", "s", "[FloatN]", "`as`"),
        _distribution("UniformDiscrete", "ii", "Int", "`a b`, both included"),
        _distribution("Chi2", "f", "FloatN", "`df`"),
        _distribution("LogNormal", "ff", "FloatN", "`mu sigma` of the logarithm"),
        _distribution("HalfNormal", "f", "FloatN", "`sigma`"),
        _distribution("Cauchy", "ff", "FloatN", "`loc scale`"),
        _distribution("HalfCauchy", "f", "FloatN", "`scale`"),
        _distribution("StudentT", "fff", "FloatN", "`df loc scale`"),
        _distribution("TruncatedGaussian", "ffff", "FloatN", "`mu sigma lo hi`"),
        _distribution("Reciprocal", "ff", "FloatN", "`a b`: uniform in the logarithm"),
        _distribution("Laplace", "ff", "FloatN", "`loc scale`"),
        _distribution("Weibull", "ff", "FloatN", "`shape scale`"),
        _distribution("InverseGamma", "ff", "FloatN", "`shape scale`"),
        _distribution("NegativeBinomial", "ff", "Int",
                      "`mean dispersion`; the variance is `mean + mean² / dispersion`"),
        _distribution("BetaBinomial", "iff", "Int", "`n a b`"),
        _distribution("MultivariateGaussian", "sm", "[FloatN]", "`mean covariance`"),
        _distribution("MultivariateGaussianCholesky", "sm", "[FloatN]",
                      "`mean l`, with the covariance `l lᵀ`; `l` is a lower triangle"),
        _distribution("LKJCholesky", "if", "[[FloatN]]",
                      "`n eta`: the lower Cholesky factor of a correlation matrix"),
        _distribution("Flat", "ff", "FloatN", "`lo hi`: density 1; either end may be infinite"),
        _distribution("Truncated", "dff", "FloatN", "`d lo hi`: `d`, given that it lies between"),
        _distribution("Ordered", "id", "[FloatN]", "`n d`: `n` draws from `d`, rising"),
        row("Mixture", "[FloatN] -> [Dist a] -> Dist a", "rt.Mixture",
            "`weights ds`: one of `ds`, chosen by weight", Does.FAIL, "distribution"),
        row("Empirical", "[(FloatN, a)] -> Dist a", "rt.Empirical",
            "pairs of a log weight and a value", Does.FAIL, "distribution"),
        row("Wiener", "() -> Dist (FloatN -> FloatN)", "rt.Wiener", "a two-sided Brownian path",
             rule="wiener"),
    ),
    **group(
        "Scores",
        _score("logDensity", "rt.log_density", "the log of the density or the mass at a value"),
        _score("logCdf", "rt.log_cdf", "`logCdf d x`: the log probability of at most `x`"),
        _score("logSurvival", "rt.log_survival", "the log probability of more than `x`"),
    ),
}
# fmt: on
