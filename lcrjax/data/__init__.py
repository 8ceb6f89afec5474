"""Files and frames to a regular grid, and back."""
