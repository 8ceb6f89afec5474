"""``impute`` and ``evaluate``: check the input, choose, scale, bound, flag and report."""
