"""Quantile functions: levels, estimates, noise and mixtures."""
