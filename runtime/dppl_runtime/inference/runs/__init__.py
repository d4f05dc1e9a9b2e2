"""Pyro handlers that take a model's draws and weights: one run at a time, or a batch of them."""

from dppl_runtime.inference.runs.base import Model, Run, draw_one
from dppl_runtime.inference.runs.batch import BatchRun, unbatchable
from dppl_runtime.inference.runs.single import SingleRun

__all__ = ["BatchRun", "Model", "Run", "SingleRun", "draw_one", "unbatchable"]
