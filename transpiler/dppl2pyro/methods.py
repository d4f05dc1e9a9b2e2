"""The inference and ODE methods, with the fields that each takes."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Field:
    """A method's option. Without a `keyword` it only tunes `cppl`, and is checked but not used."""

    type: str
    keyword: str = ""


@dataclass(frozen=True, eq=False)
class MethodKind:
    name: str
    python: str
    fields: dict[str, Field]


def _counts(*names: str) -> dict[str, Field]:
    return {name: Field("Int", name) for name in names}


_TUNING = {
    "cps": Field("String"),
    "prune": Field("Bool"),
    "dynamicDelay": Field("Bool"),
    "earlyStop": Field("Bool"),
    "align": Field("Bool"),
    "aligned": Field("Bool"),
}
_FILTER = {
    **_counts("particles"),
    "resample": Field("String", "resample"),
    "subsample": Field("Bool", "subsample"),
    "subsampleSize": Field("Int", "subsample_size"),
}
_CHAIN = _counts("iterations", "chains")
_STEP = {
    "stepSize": Field("FloatN", "step_size"),
    "add": Field("nest -> nest -> nest", "add"),
    "smul": Field("Float -> nest -> nest", "smul"),
}
_ADAPTIVE = {
    "rtol": Field("FloatN", "rtol"),
    "atol": Field("FloatN", "atol"),
    "maxStep": Field("FloatN", "max_step"),
    "stepLimit": Field("Int", "step_limit"),
    "add": _STEP["add"],
    "smul": _STEP["smul"],
}
_CONTROLLED = {**_STEP, "ok": Field("nest -> nest -> Bool", "ok")}


def _table(common: dict[str, Field], **kinds: dict[str, Field]) -> dict[str, MethodKind]:
    return {
        name: MethodKind(name, f"rt.{name}", {**fields, **common}) for name, fields in kinds.items()
    }


INFERENCE = _table(
    _TUNING,
    Importance=_counts("particles"),
    BPF={**_FILTER, "resampleFrac": Field("FloatN", "threshold")},
    APF=_FILTER,
    LightweightMCMC={
        **_CHAIN,
        "globalProb": Field("FloatN", "global_prob"),
        "driftKernel": Field("Bool", "drift"),
        "driftScale": Field("FloatN", "drift_scale"),
    },
    TraceMCMC=_CHAIN,
    NaiveMCMC=_CHAIN,
    PIMH={**_CHAIN, **_counts("particles")},
    NUTS={
        **_counts("samples", "warmup", "chains"),
        "targetAccept": Field("FloatN", "target_accept"),
        "maxDepth": Field("Int", "max_depth"),
    },
    MAP={},
    TemperedSMC=_counts("particles"),
    SVI=_counts("steps", "samples"),
    Default=_counts("runs"),
)

ODE = {
    **_table(
        {},
        EF=_STEP,
        RK4=_STEP,
        Dopri5=_ADAPTIVE,
        Stiff=_ADAPTIVE,
        EFA={**_STEP, "n": Field("Int", "n")},
        EFEC=_CONTROLLED,
        RK4EC=_CONTROLLED,
    ),
    "Default": MethodKind("Default", "rt.RK4", _STEP),
}

# Options of `cppl` that change results, and that have no counterpart here.
REFUSED_FIELDS = {
    "continue": "give `iterations` instead",
    "keepSample": "every sample is kept; thin `distEmpiricalSamples` afterwards",
    "temperature": "temper the model's weights instead",
    "resampleBehavior": "`globalProb` sets how often all draws are renewed",
    "debug": "leave it out",
}

CPPL_NAMES = {
    "is-lw": "Importance",
    "smc-bpf": "BPF",
    "smc-apf": "APF",
    "mcmc-lightweight": "LightweightMCMC",
    "mcmc-trace": "TraceMCMC",
    "mcmc-naive": "NaiveMCMC",
    "pmcmc-pimh": "PIMH",
}
