"""Whole runs as sequences, in which each number has a law given the inputs and those before it."""
