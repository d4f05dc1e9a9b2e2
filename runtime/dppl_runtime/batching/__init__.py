"""One run of plain generated code carries many particles, each in a lane of its own."""
