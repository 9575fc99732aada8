"""Does qfgp reproduce the paper's own experiments?"""
