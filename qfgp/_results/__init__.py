"""A study's answer, its intervals and its history."""
