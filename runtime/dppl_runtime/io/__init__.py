"""Data in, and posteriors out."""
