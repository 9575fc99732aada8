"""A law whose quantile function is linear in a few basis functions."""
