"""Methods that follow the gradient of a log density."""
