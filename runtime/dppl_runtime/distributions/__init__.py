"""The distributions. Each is a Pyro distribution, and works on every kind of number."""
