"""QFEI and its relatives, and the searches that maximise them."""
