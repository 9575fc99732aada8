"""Does `calibrate` find the true posterior?"""
