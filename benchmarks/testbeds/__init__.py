"""How does the search do on other people's simulators?"""
