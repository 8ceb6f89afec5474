"""Each model solves the problem that it states."""

import jax
import numpy as np
import pytest
from scipy.linalg import circulant

import lcrjax
from benchmarks.references import paper_method

pytestmark = pytest.mark.usefixtures("x64")
EXACT = {"tol": 1e-11, "iterations": 50_000}


def roughness(taps, n):
    matrix = circulant(np.pad(np.asarray(taps, float), (0, n - len(taps))))
    return matrix.T @ matrix


def assert_stationary(x, gradient):
    """Minus the smooth terms' gradient must be a subgradient of ‖Fx‖₁."""
    c, dual = np.fft.fftn(x), -np.fft.fftn(gradient) / x.size
    active = abs(c) > 1e-5
    assert 1 < active.sum() < x.size
    np.testing.assert_allclose(dual[active], c[active] / abs(c[active]), atol=1e-4)
    assert abs(dual).max() < 1 + 1e-4


@pytest.mark.parametrize("accelerate", [False, True])
def test_lcr_meets_the_optimality_conditions(waves, accelerate):
    y = waves(24, dtype=float)[1]
    x = np.asarray(lcrjax.lcr(y, gamma=0.05, eta=3.0, tau=1, accelerate=accelerate, **EXACT).x)
    assert_stationary(x, 0.05 * roughness([-1, 2, -1], 24) @ x + 3 * np.nan_to_num(x - y))


def test_lcr_2d_with_a_spatial_kernel_meets_the_optimality_conditions(waves):
    y = waves(5, 12, dtype=float)[1]
    x = np.asarray(lcrjax.lcr_2d(y, gamma=0.02, eta=4.0, kernel=[1, -1], spatial_tau=1, **EXACT).x)
    smooth = roughness([-1, 2, -1], 5) @ x @ roughness([1, -1], 12)
    assert_stationary(x, 0.02 * smooth + 4 * np.nan_to_num(x - y))


@pytest.mark.parametrize(
    ("model", "shape", "options"),
    [
        (lcrjax.circnnm, (24,), {}),
        (lcrjax.ctnnm, (4, 12), {}),
        (lcrjax.lcr_nd, (3, 4, 8), {"ndim": 3, "gamma": 0.0}),
    ],
)
def test_models_without_smoothness_meet_the_optimality_conditions(waves, model, shape, options):
    y = waves(*shape, dtype=float)[1]
    x = np.asarray(model(y, eta=3.0, **options, **EXACT).x)
    assert_stationary(x, 3 * np.nan_to_num(x - y))


@pytest.mark.parametrize(
    ("model", "taps"), [(lcrjax.lkc, [-1, -1, 4, -1, -1]), (lcrjax.qvc, [1, -1])]
)
def test_models_without_the_l1_term_solve_their_linear_system(waves, model, taps):
    y = waves(20, dtype=float)[1]
    system = 2 * roughness(taps, 20) + 5 * np.diag(~np.isnan(y))
    expected = np.linalg.solve(system, 5 * np.nan_to_num(y))
    np.testing.assert_allclose(model(y, gamma=2.0, eta=5.0, **EXACT).x, expected, atol=1e-7)


def test_lcr_vec_is_lcr_on_the_joined_rows(waves):
    y = waves(2, 3, 10, dtype=float)[1]
    expected = lcrjax.lcr(y.reshape(2, 30)).x.reshape(y.shape)
    np.testing.assert_allclose(lcrjax.lcr_vec(y).x, expected, atol=1e-9)


@pytest.mark.parametrize("flip", [(True, False), (False, True), (True, True)])
def test_flip_gives_what_the_mirrored_array_gives(waves, flip):
    y = waves(5, 8, dtype=float)[1]
    mirrored = np.pad(y, [(0, 5 * flip[0]), (0, 8 * flip[1])], "symmetric")
    options = {"spatial_tau": 1, "iterations": 20, "accelerate": False}
    got, expected = lcrjax.lcr_2d(y, flip=flip, **options), lcrjax.lcr_2d(mirrored, **options)
    np.testing.assert_allclose(got.x, expected.x[:5, :8], atol=1e-8)
    np.testing.assert_allclose(got.objective, expected.objective)


@pytest.mark.parametrize("count", [1, 2, 7])
def test_the_papers_algorithm_step_for_step(waves, count):
    y = waves(4, 15, dtype=float)[1]
    options = {"lam": 2.0, "gamma": 5.0, "eta": 200.0, "tau": 2, "flip": True, "iterations": count}
    got = lcrjax.lcr_2d(y, accelerate=False, **options).x
    np.testing.assert_allclose(got, paper_method(y, ndim=2, **options), atol=1e-9)


def test_the_hard_constraint_keeps_the_data_and_is_the_penaltys_limit(waves):
    y = waves(24, dtype=float)[1]
    hard, seen = lcrjax.lcr(y, eta=np.inf, **EXACT), ~np.isnan(y)
    np.testing.assert_array_equal(hard.x[seen], y[seen])
    np.testing.assert_allclose(hard.x, lcrjax.lcr(y, eta=1e9, **EXACT).x, atol=1e-5)
    np.testing.assert_allclose(hard.x, lcrjax.lcr(y, epsilon=0.0, **EXACT).x, atol=1e-7)
    assert np.isfinite(hard.objective)


@pytest.mark.parametrize("flip", [False, True])
def test_the_ball_gives_the_penalty_solution_of_the_same_misfit(waves, flip):
    y = waves(2, 24, dtype=float)[1]
    penalised = lcrjax.lcr(y, eta=np.array([2.0, 9.0]), flip=flip, **EXACT).x
    radius = np.sqrt(np.nansum((np.asarray(penalised) - y) ** 2, -1))
    np.testing.assert_allclose(
        lcrjax.lcr(y, epsilon=radius, flip=flip, **EXACT).x, penalised, atol=1e-6
    )


def test_acceleration_needs_far_fewer_steps(waves):
    y = waves(8, 200, dtype=float)[1]
    paper = {"lam": 0.2, "gamma": 1.0, "eta": 20.0, "tol": 1e-4}
    fast, slow = lcrjax.lcr(y, **paper | {"lam": None}), lcrjax.lcr(y, accelerate=False, **paper)
    assert fast.converged.all()
    assert 2 * fast.iterations.sum() < slow.iterations.sum()


def test_tol_stops_each_problem_alone_and_respects_the_limit(waves):
    y = waves(2, 40, dtype=float)[1]
    y[1, 5:30] = np.nan
    both = lcrjax.lcr(y, tol=1e-6)
    assert both.converged.all()
    assert both.iterations[0] != both.iterations[1]
    np.testing.assert_allclose(both.x[0], lcrjax.lcr(y[0], tol=1e-6).x, atol=1e-10)
    cut = lcrjax.lcr(y, tol=1e-14, iterations=13)
    assert cut.iterations.tolist() == [13, 13]
    assert not cut.converged.any()


@pytest.mark.parametrize("accelerate", [False, True])
def test_resuming_continues_the_same_path(waves, accelerate):
    y, options = waves(3, 20, dtype=float)[1], {"flip": True, "accelerate": accelerate}
    first = lcrjax.lcr(y, iterations=4, **options)
    second = lcrjax.lcr(y, iterations=6, state=first.state, **options)
    whole = lcrjax.lcr(y, iterations=10, history=True, **options)
    np.testing.assert_allclose(second.x, whole.x, atol=1e-10)
    np.testing.assert_array_equal(second.iterations, 10)
    np.testing.assert_allclose(whole.history[:, 3], first.objective)
    np.testing.assert_allclose(whole.history[:, -1], whole.objective)


def test_observed_marks_more_gaps(waves):
    truth, y = waves(3, 20, dtype=float)
    truth[np.isnan(y)] = np.inf
    np.testing.assert_allclose(lcrjax.lcr(truth, observed=~np.isnan(y)).x, lcrjax.lcr(y).x)


@pytest.mark.parametrize("name", ["gamma", "eta", "epsilon", "lam", "kernel", "y"])
def test_gradients_match_finite_differences(waves, name):
    truth, y = waves(2, 19, dtype=float)
    values = {"y": y, "gamma": 0.4, "lam": 1.1, "kernel": np.array([-1, 2.1, -0.9])}
    values |= {"epsilon": 2.0} if name == "epsilon" else {"eta": 6.0}

    @jax.jit
    def loss(value):
        return ((lcrjax.lcr(**values | {name: value}, iterations=12).x - truth) ** 2).mean()

    at = values[name]
    direction = np.random.default_rng(1).normal(size=np.shape(at))
    by_difference = (loss(at + 1e-6 * direction) - loss(at - 1e-6 * direction)) / 2e-6
    np.testing.assert_allclose(np.sum(jax.grad(loss)(at) * direction), by_difference, rtol=1e-5)


def test_gradient_memory_grows_as_the_root_of_the_steps(waves):
    y = waves(4, 2048, dtype=float)[1]

    def memory(iterations):
        gradient = jax.grad(lambda g, y: lcrjax.lcr(y, gamma=g, iterations=iterations).x.sum())
        return jax.jit(gradient).lower(1.0, y).compile().memory_analysis().temp_size_in_bytes

    assert memory(1601) < 4.5 * memory(101)
