"""Ordinary differential equations: the methods, the way in, and the reference engine."""
