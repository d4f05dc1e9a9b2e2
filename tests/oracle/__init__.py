"""Random programs, and an interpreter for them that shares nothing with the product."""
