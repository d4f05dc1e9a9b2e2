"""The inference methods, and the posterior that all of them return."""
