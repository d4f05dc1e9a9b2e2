"""The fused engine: graphs as machine code.

Only `linking` and `helpers` import LLVM and numba, and they are imported on first use.
"""
