"""`Study`: its settings, every change to its trials, and the run loop."""
