"""qfgp beside its peers. README.md says how to run each benchmark and record its results."""
