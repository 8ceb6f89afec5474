"""Arrays, frames and files to a regular grid, and back. Only frames and files load pandas."""
