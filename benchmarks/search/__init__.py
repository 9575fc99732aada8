"""How good an input does `optimize` find, for its budget?"""
