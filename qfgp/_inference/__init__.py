"""Bayesian inference from runs: the likelihood of observations, its posterior, and checks."""
