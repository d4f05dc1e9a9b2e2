"""From the checked tree to a Python `ast`, as a person would have written it."""
