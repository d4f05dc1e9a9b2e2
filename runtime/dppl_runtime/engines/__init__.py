"""The built-ins that solve, and the choice of an engine for each solve."""
