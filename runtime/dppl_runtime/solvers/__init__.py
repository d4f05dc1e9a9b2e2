"""Methods, step control, switches, tables, roots, and the reference engine."""
