"""Stochastic kriging of one objective, which steers a study where curves serve it badly."""
