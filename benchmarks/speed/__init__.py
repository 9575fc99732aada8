"""How long do planning, answering and reading take?"""
