"""Runs one generated program in every way, on the draws that the interpreter gets."""

import math
import warnings
from dataclasses import dataclass

import dppl_runtime as rt
import numpy as np
import pyro
import torch
from dppl_runtime.batching.batch import unwrap, wrap
from dppl_runtime.batching.merging import per_lane
from dppl_runtime.calling.boundary import guarded
from dppl_runtime.inference.runs import BatchRun
from dppl_runtime.values.tensors import plain

from dppl2pyro import CompileError
from dppl2pyro.compiler import check_source, translate
from dppl2pyro.syntax.source import from_text
from oracle import source
from oracle.interpreter import Run, Unusable, quantile

LANES, DRAWS = 20, 300
_rng = np.random.default_rng(0)
NORMAL, UNIFORM = _rng.standard_normal((LANES, DRAWS)), _rng.random((LANES, DRAWS))


def checked(text):
    return check_source(from_text(text, "random.dppl", None))


def is_accepted(text):
    try:
        checked(text)
    except CompileError:
        return False
    return True


def interpret(tree, lane, **options):
    run = Run(zip(NORMAL[lane].tolist(), UNIFORM[lane].tolist()), **options)
    return run.value(tree, {}), run.log_weight, run.sites


def as_plain(value):
    """A value of the runtime in the interpreter's form."""
    if isinstance(value, torch.Tensor):
        return value.tolist()
    if isinstance(value, rt.Variant):
        return {"constructor": type(value).__name__, "value": as_plain(value.value)}
    if isinstance(value, rt.Record):
        return {label: as_plain(part) for label, part in vars(value).items()}
    if isinstance(value, int | float):
        return value
    return (tuple if isinstance(value, tuple | None) else list)(map(as_plain, value or ()))


def close(a, b, tolerance):
    if isinstance(b, dict):
        return (
            isinstance(a, dict)
            and a.keys() == b.keys()
            and all(close(a[k], b[k], tolerance) for k in b)
        )
    if isinstance(b, list | tuple):
        return (
            type(a) is type(b)
            and len(a) == len(b)
            and all(close(*pair, tolerance) for pair in zip(a, b))
        )
    return a == b or isinstance(b, float) and abs(a - b) <= tolerance * (1 + abs(b)) < math.inf


def expected(tree, lanes):
    """The interpreter's results, unless rounding could change them."""
    results = [interpret(tree, lane) for lane in range(lanes)]
    for lane, result in enumerate(results):
        for jitter in (1e-13, -1e-13):
            if not close(interpret(tree, lane, jitter=jitter), result, 1e-8):
                raise Unusable
    return results


class _OneParticle(pyro.poutine.messenger.Messenger):
    def __init__(self, lane):
        self.noise = zip(NORMAL[lane], UNIFORM[lane])

    def _pyro_sample(self, site):
        if not site["is_observed"]:
            source = getattr(site["fn"], "_source", site["fn"])
            parameters = [float(p) for p in source._parameters]
            draw = quantile(type(source).__name__, parameters, *next(self.noise))
            site["value"] = torch.tensor(float(draw), dtype=torch.float64)


class _AllParticles(BatchRun):
    def choose(self, distribution):
        lanes, name = self.lanes, type(distribution).__name__
        taken = lanes.part.store.get("taken", 0)
        lanes.write("taken", taken + 1)
        places = lanes.frame.index_in(lanes.root), plain(unwrap(taken))
        parameters = [plain(unwrap(p)) for p in distribution._parameters]
        draws = quantile(name, parameters, NORMAL[places], UNIFORM[places])
        return wrap(draws.astype(int) if name == "UniformDiscrete" else draws, lanes.frame)


def under_pyro(main, lane):
    with pyro.poutine.trace() as tracer, _OneParticle(lane):
        value = main()
    sites = [site for site in tracer.trace.nodes.values() if site["type"] == "sample"]
    weight = sum(site["fn"].log_prob(site["value"]).item() for site in sites if site["is_observed"])
    return as_plain(value), float(weight), len(sites)


def batched(main, few):
    """Each lane's value and log weight, for those that are left. `few` lanes go one at a time."""
    run = _AllParticles(None, LANES)
    run.lanes.few = few
    run.lanes.write("taken", 0)
    with guarded(), torch.no_grad():
        result = run.run(main)
        if result is None:
            return {}
        frame = run.lanes.frame
        rows = zip(
            frame.index_in(run.lanes.root), per_lane(result, frame), run.lanes.part.weights()
        )
        return {lane: (as_plain(value), float(weight)) for lane, value, weight in rows}


@dataclass
class Case:
    tree: tuple
    declared: int

    def text(self, annotated=True):
        return source.program(self.tree, self.declared, annotated)

    def __repr__(self):
        return f"\n{self.text()}"


def compare(case):
    """Raises `AssertionError` on a difference, and `Unusable` if the program says nothing."""
    compiled = translate(checked(case.text()))
    wanted = expected(case.tree, LANES if "assume" in case.text() else 1)
    wanted *= LANES // len(wanted)
    main = compiled.module().main
    assert compiled.main.is_random or not any(sites for _, _, sites in wanted)
    for engine in ["torchdiffeq", "fused"][: 1 + ("solveode" in case.text())]:
        try:
            with rt.settings(engine=engine), warnings.catch_warnings():
                warnings.simplefilter("error")
                warnings.filterwarnings("ignore", ".*elements are paired")
                _compare_runs(main, wanted, engine)
        except rt.DpplError as error:
            if "the fused engine cannot run" not in str(error):
                raise


def _compare_runs(main, wanted, engine):
    got = under_pyro(main, 0)
    assert close(got, wanted[0], 1e-6), f"one particle, {engine}: {got}, not {wanted[0]}"
    compare_batches(main, wanted, engine)


def compare_batches(main, wanted, engine):
    for few in (0, 4):
        results = batched(main, few)
        for lane, (value, weight, _) in enumerate(wanted):
            got = results.get(lane, (value, -math.inf))
            assert close(got, (value, weight), 1e-6), (
                f"lane {lane}, {engine}: {got}, not {value, weight}"
            )
