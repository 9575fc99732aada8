"""Which trial comes next: the design, the policy and the budget."""
