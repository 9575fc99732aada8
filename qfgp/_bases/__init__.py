"""Bases for quantile functions."""
