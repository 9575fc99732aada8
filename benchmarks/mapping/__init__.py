"""Does `emulate` place its runs well, for the whole response and for a boundary?"""
