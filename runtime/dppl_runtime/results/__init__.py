"""`Posterior`: its samples and diagnostics, and its tables, files and plots."""
