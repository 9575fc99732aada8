"""What a simulator call returns: numbers, series, and formulas of them. Imports no torch."""
