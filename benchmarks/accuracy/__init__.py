"""How well is the output's distribution predicted?"""
