"""Looks for undefined operations and solver error where the posterior has weight."""
