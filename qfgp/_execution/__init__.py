"""Running simulator calls: here, in workers, as commands, or on a cluster."""
