"""From text to a tree whose names are resolved: decode, lex, parse, include, resolve."""
