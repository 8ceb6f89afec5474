"""Hold-outs that look like the real gaps, the calibration, and the error to expect."""
