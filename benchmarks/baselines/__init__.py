"""The methods that the paper compares with, in JAX.

Each is ``method(y, **settings)``: it takes an array with time last and NaN in its gaps, and returns
a whole array of that shape. Every setting has a default. Precision follows the input.
"""

from benchmarks.baselines.convolutional import convnnm, convnnm_plus
from benchmarks.baselines.hankel import htf
from benchmarks.baselines.lowrank import halrtc, lrmc, lrtc_tnn
from benchmarks.baselines.temporal import notmf

__all__ = ["convnnm", "convnnm_plus", "halrtc", "htf", "lrmc", "lrtc_tnn", "notmf"]
