"""What the runs say by themselves, in plain statistics: estimates, comparisons and a selection."""
