"""How generated functions are called: by each other, by Python, and by Pyro."""
