"""How many cores there are to share. Imports no torch."""

import os


def cores() -> int:
    """The number that this process may use."""
    found = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return found or 1
