"""A law that is a mixture of regimes, whose shares, locations and scales are GPs."""
