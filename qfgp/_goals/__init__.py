"""What a user asks of an output: objectives, constraints, and the goal that they make."""
