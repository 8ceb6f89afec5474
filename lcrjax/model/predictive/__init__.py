"""From the process to a law for each cell: its calibration, low counts and the constraints."""
