"""What the benchmarks share, and the tables and charts that are made of their results."""
