"""The inputs to choose from, and their one encoding."""
