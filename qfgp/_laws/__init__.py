"""The law of one output at every input, and the ways to fit one."""
