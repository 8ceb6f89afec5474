"""Learn from the data itself: its season, hold-outs like its gaps, errors, and weights."""
