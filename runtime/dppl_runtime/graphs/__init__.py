"""Pure functions as graphs of scalar operations: tracing them, and their derivatives."""
