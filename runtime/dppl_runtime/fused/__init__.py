"""The fused engine: trace a pure function to scalar operations, differentiate those, compile them.

Only `codegen`, `drivers`, `machine` and `cache` import numba, and they are imported on first use.
"""
