"""Public data sets by name, and a simulated bank of any size."""

from lcrjax.datasets.public import load, names
from lcrjax.datasets.simulation import simulate

__all__ = ["load", "names", "simulate"]
