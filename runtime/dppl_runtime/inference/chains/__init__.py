"""Metropolis-Hastings chains over whole runs of a program."""
