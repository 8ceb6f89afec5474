"""The pieces of every solver: kernels, a transform, shrinkage, the ADMM step and the loop."""

from lcrjax.core.admm import Splitting, init, step
from lcrjax.core.kernels import directed_kernel, kernel_spectrum, laplacian_kernel
from lcrjax.core.loop import State
from lcrjax.core.proximal import shrink
from lcrjax.core.repetition import iterate
from lcrjax.core.transforms import Fourier

__all__ = [
    "Fourier",
    "Splitting",
    "State",
    "directed_kernel",
    "init",
    "iterate",
    "kernel_spectrum",
    "laplacian_kernel",
    "shrink",
    "step",
]
