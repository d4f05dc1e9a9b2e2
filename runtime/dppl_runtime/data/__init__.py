"""Data files, and binding them to the parameters of a function."""
