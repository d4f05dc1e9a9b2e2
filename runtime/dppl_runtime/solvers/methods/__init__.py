"""The ODE methods. A method knows how to take one step, and nothing of how steps are chosen."""

from dppl_runtime.solvers.methods.base import OdeMethod

__all__ = ["OdeMethod"]
