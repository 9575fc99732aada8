"""Which trial comes next: the design, the seeds, the budget and the policy."""
