"""The purpose of `optimize`: the search for the best input, its closing calls, and its answer."""
