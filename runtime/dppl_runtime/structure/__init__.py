"""A whole model as one graph that keeps its loops, whatever the size of its data."""
