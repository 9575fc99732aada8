"""How well are whole runs predicted?"""
