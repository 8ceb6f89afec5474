"""The pieces, against dense matrices and brute force."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import circulant

import lcrjax
from lcrjax import core
from lcrjax.backends import planning
from lcrjax.backends.factored import Factored
from lcrjax.backends.fourstep import FourStep
from lcrjax.core.interpolation import interpolate


@pytest.mark.parametrize(("n", "tau"), [(5, 1), (5, 2), (12, 3), (41, 20)])
def test_laplacian_spectrum_is_that_of_the_ring_graph(n, tau):
    distance = abs(np.subtract.outer(range(n), range(n)))
    adjacent = (np.minimum(distance, n - distance) <= tau) & (distance > 0)
    laplacian = np.diag(adjacent.sum(1)) - adjacent
    half = np.asarray(core.kernel_spectrum(core.laplacian_kernel(tau), n))
    whole = np.concatenate([half, half[1 : (n + 1) // 2]])
    expected = np.linalg.svd(laplacian, compute_uv=False) ** 2
    np.testing.assert_allclose(np.sort(whole)[::-1], expected, rtol=1e-4, atol=1e-6)


def test_directed_spectrum_is_the_root_of_the_laplacians():
    directed = core.kernel_spectrum(core.directed_kernel(), 9)
    np.testing.assert_allclose(directed**2, core.kernel_spectrum([-1, 2, -1], 9), atol=1e-5)


@pytest.mark.parametrize("flip", [False, True])
def test_objective_is_the_nuclear_norm_plus_the_quadratic_terms(x64, waves, flip):
    y, taps = waves(11, dtype=float)[1], np.array([0.5, -2.0, 1.0])
    solution = lcrjax.lcr(y, gamma=0.3, eta=2.0, kernel=taps, flip=flip, iterations=3)
    x = np.asarray(solution.x)
    x, y = (np.concatenate([a, a[::-1]]) if flip else a for a in (x, y))
    nuclear = np.linalg.svd(circulant(x), compute_uv=False).sum()
    rough = circulant(np.pad(taps, (0, len(x) - 3))) @ x
    expected = nuclear + 0.15 * rough @ rough + np.nansum((x - y) ** 2)
    np.testing.assert_allclose(solution.objective, expected, rtol=1e-10)


@given(st.complex_numbers(max_magnitude=3), st.floats(0, 3))
def test_shrink_beats_every_point_of_a_grid(h, threshold):
    def cost(x):
        return threshold * abs(x) + abs(x - h) ** 2 / 2

    grid = np.add.outer(np.linspace(-3, 3, 121), 1j * np.linspace(-3, 3, 121))
    assert cost(complex(core.shrink(h, threshold))) <= cost(grid).min() + 1e-5


def test_shrink_has_the_right_gradient(x64):
    def f(p):
        return core.shrink(p[0] + 1j * p[1], p[2]).imag

    point = np.array([3.0, -4.0, 1.0])
    by_difference = [(f(point + 1e-6 * e) - f(point - 1e-6 * e)) / 2e-6 for e in np.eye(3)]
    np.testing.assert_allclose(jax.grad(f)(point), by_difference, atol=1e-7)
    np.testing.assert_array_equal(jax.grad(f)(np.array([0.0, 0.0, 1.0])), 0)


@pytest.mark.parametrize(
    ("kind", "shape", "flip"),
    [
        (core.Fourier, (7,), (True,)),
        (core.Fourier, (1, 8), (True, False)),
        (core.Fourier, (2, 3, 2, 5), (False,) * 4),
        (Factored, (288,), (False,)),
        (Factored, (105,), (True,)),
        (Factored, (14, 35), (True, True)),
        (Factored, (140, 36), (False, False)),
        (Factored, (3, 15, 36), (False, True, False)),
        (FourStep, (72,), (False,)),
        (FourStep, (35,), (True,)),
        (FourStep, (48,), (True,)),
    ],
)
def test_transform_is_the_dft_of_the_mirrored_array(kind, shape, flip):
    a = np.random.default_rng(0).normal(size=(2, *shape)).astype(np.float32)
    taps = np.array([[1.0, -0.3], [0.2, 2.0]], np.float32)

    @jax.jit
    def measure(a):
        transform = kind(shape, flip, a.dtype) if kind is Factored else kind(shape, flip)
        c = transform.forward(transform.pack(a))
        size = jnp.sqrt(transform.power(c)) * transform.multiplicity()
        spectra = [transform.spectrum(taps, axis) for axis in range(len(shape))]
        sums = [transform.total(size * spectrum) for spectrum in spectra]
        table = core.kernel_spectrum(taps, transform.periods[-1])
        table = table.reshape(2, *[1] * (len(shape) - 1), -1)
        sums += [transform.total(size * transform.arrange(table))]
        return transform.unpack(transform.inverse(c)), sums

    back, (*sums, from_table) = measure(a)
    np.testing.assert_allclose(from_table, sums[-1], rtol=1e-4)
    np.testing.assert_allclose(back, a, atol=1e-5)
    padding = [(0, 0), *((0, n * f) for n, f in zip(shape, flip, strict=True))]
    size = abs(np.fft.fftn(np.pad(a, padding, "symmetric"), axes=range(1, a.ndim), norm="ortho"))
    for axis, got in enumerate(sums, 1):
        along = size.swapaxes(axis, -1).reshape(2, -1, size.shape[axis]).sum(1)
        expected = (along * abs(np.fft.fft(taps, size.shape[axis])) ** 2).sum(1)
        np.testing.assert_allclose(got, expected, rtol=1e-4)


@given(st.lists(st.booleans(), min_size=9, max_size=9).filter(any))
def test_interpolation_is_numpys(seen):
    seen, y = np.array(seen), np.arange(9.0) ** 2
    expected = np.interp(range(9), np.flatnonzero(seen), y[seen])
    np.testing.assert_allclose(jax.jit(interpolate)(y * seen, seen), expected, rtol=1e-6)


@pytest.mark.parametrize("count", [0, 1, 33, 37, 100])
def test_iterate_takes_every_step_in_order(count):
    last, seen = core.iterate(lambda n: (n + 1, n), jnp.zeros((), int), count)
    assert last == count
    np.testing.assert_array_equal(seen, range(count))


def test_fast_length():
    assert [planning.fast_length(n) for n in (1, 288, 8065, 8069)] == [2, 288, 8100, 8100]


@pytest.mark.parametrize(("n", "height"), [(2**20, 1024), (11160 * 8064, 9072), (3**12, 729)])
def test_a_fold_has_sides_that_vectorise_if_any_do(n, height):
    assert planning.fold(n) == height


def test_a_solver_composed_from_the_pieces_is_lcr(waves):
    y, (lam, gamma, eta) = waves(30)[1], (0.5, 1.0, 50.0)
    seen, data = ~np.isnan(y), np.nan_to_num(y)
    weight = lam + gamma * core.kernel_spectrum(core.laplacian_kernel(2), 30)

    def prox(u):
        return jnp.fft.irfft(core.shrink(lam * jnp.fft.rfft(u) / weight, 30 / weight), 30)

    problem = core.Splitting(data, seen, prox, lam / (lam + eta))
    _, xs = core.iterate(lambda s: core.step(problem, s)[:2], core.init(data, data / lam), 8)
    expected = lcrjax.lcr(y, lam=lam, gamma=gamma, eta=eta, iterations=8, accelerate=False).x
    np.testing.assert_allclose(xs[-1], expected, rtol=1e-4)
