"""Hold-outs, metrics, and learning a solver's weights by gradient."""
