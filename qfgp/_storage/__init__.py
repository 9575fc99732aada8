"""A study in SQLite, and the claim on it. Imports no torch."""
