"""Spread a solver over cores, devices and processes."""
