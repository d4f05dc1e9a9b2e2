"""The values of the language, and the built-ins that work on them."""
