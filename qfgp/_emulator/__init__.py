"""From draws to predicted distributions: `QuantileEmulator`."""
