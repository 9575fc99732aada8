"""From a TOML file to a study, its simulator and its cluster."""
