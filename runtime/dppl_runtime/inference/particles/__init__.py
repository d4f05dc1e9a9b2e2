"""Methods that weigh a population: importance sampling and particle filters."""
