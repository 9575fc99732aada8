"""What every study plans alike, whatever its purpose: the design, seeds, budget and refits."""
