"""The fused engine: graphs as machine code.

Only `linking` imports LLVM, and it is imported on first use.
"""
