"""From LLVM's text to functions that can be called."""

import ctypes
import threading
from collections.abc import Callable
from functools import cache

import llvmlite.binding as llvm

from dppl_runtime.fused import cache as disk
from dppl_runtime.fused.codegen import Module
from dppl_runtime.fused.helpers import helper
from dppl_runtime.fused.translation import translated

_LIBM = {
    "sin",
    "cos",
    "tan",
    "tanh",
    "atan",
    "exp",
    "log",
    "log1p",
    "expm1",
    "erf",
    "lgamma",
    "pow",
}
# Lines of text. LLVM's optimiser, and then its register allocator, take more than linear time.
_WORTH_OPTIMISING, _WORTH_ALLOCATING = 6_000, 25_000

_lock = threading.RLock()

# What all functions that Python or the machine calls take: memory, and integers that describe it.
Entry = Callable[[int, int], int]
_ENTRY = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_void_p, ctypes.c_void_p)


def entry(address: int) -> Entry:
    """It runs without the GIL."""
    return _ENTRY(address)


def _machine(effort: int) -> llvm.TargetMachine:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    placing = "static" if target.name.startswith("x86") else "default"
    return target.create_target_machine(
        llvm.get_host_cpu_name(), disk.features(), effort, placing, "jitdefault", jit=True
    )


def _object_code(text: str, is_plain: bool) -> bytes:
    lines = text.count("\n")
    machine, module = _machine(2 * (lines < _WORTH_ALLOCATING)), llvm.parse_assembly(text)
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    builder = llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(speed_level=1))
    if lines < _WORTH_OPTIMISING and not is_plain:
        passes = builder.getModulePassManager()
    else:
        passes = llvm.create_new_module_pass_manager()
        passes.add_sroa_pass()
    passes.run(module, builder)
    return machine.emit_object(module)


@cache
def _linked(key: str, code: bytes) -> llvm.ExecutionEngine:
    """Code is never unloaded: a gradient, or another thread, may still hold its address."""
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine(0))
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return engine


def link(module: Module, is_plain: bool = False) -> dict[str, int]:
    """The address of each exported function. Plain code gains nothing from the optimiser."""
    with _lock:
        for name in module.imports - _LIBM:
            llvm.add_symbol(name, native(helper(name)))
        key = disk.key_of(text := module.text())
        if (code := disk.read(key)) is None:
            disk.write(key, code := _object_code(text, is_plain))
        engine = _linked(key, code)
        return {name: engine.get_function_address(name) for name in module.exports}


@cache
def native(function: Callable[..., object]) -> int:
    """The address of one of the runtime's own functions, as `translation.py` understands them."""
    (address,) = link(translated(function)).values()
    return address
