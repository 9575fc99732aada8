"""The purpose of `calibrate`: rounds of runs where the posterior is."""
