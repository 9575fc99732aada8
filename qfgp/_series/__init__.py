"""Outputs with many numbers in each run, and the formulas that derive others. Imports no torch."""
