"""Children of this process: those that a user's code forks, and guards that act in its place."""
