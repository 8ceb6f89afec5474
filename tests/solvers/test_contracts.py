"""What every solver promises as a JAX function."""

from functools import partial

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lcrjax

# Each model, its number of coupled axes, and a weight that it takes.
MODELS = {
    "lcr": (lcrjax.lcr, 1, "gamma"),
    "lcr_2d": (partial(lcrjax.lcr_2d, flip=True), 2, "gamma"),
    "lcr_nd": (partial(lcrjax.lcr_nd, ndim=3), 3, "gamma"),
    "lcr_vec": (lcrjax.lcr_vec, 2, "gamma"),
    "adaptive": (partial(lcrjax.adaptive, period=4), 2, "gamma"),
    "circnnm": (lcrjax.circnnm, 1, "eta"),
    "ctnnm": (lcrjax.ctnnm, 2, "eta"),
    "lkc": (lcrjax.lkc, 1, "gamma"),
    "qvc": (lcrjax.qvc, 1, "eta"),
    "custom": (lcrjax.make_solver(lambda k, slope: (slope * k, 0), {"slope": 0.3}), 1, "eta"),
}
# The other models share all their code with one of these.
EACH_KIND = pytest.mark.parametrize("case", ["lcr_2d", "adaptive", "qvc", "custom"], indirect=True)
MAIN_KINDS = pytest.mark.parametrize(
    "case", ["lcr", "lcr_2d", "adaptive", "lkc", "custom"], indirect=True
)


@pytest.fixture(params=MODELS)
def case(request, waves):
    """Return a solver, the name of a weight, and a batch of two problems."""
    model, ndim, weight = MODELS[request.param]
    return model, weight, waves(2, *(2, 3, 14)[-ndim:])[1]


def close(a, b):
    np.testing.assert_allclose(a, b, rtol=2e-4)


def test_jit_and_vmap_over_data_and_weights(case):
    model, weight, y = case
    weights = np.array([0.5, 4.0], np.float32)

    def solve(y, value):
        return model(y, **{weight: value}).x

    batched = solve(y, weights)
    close(jax.jit(jax.vmap(solve))(y, weights), batched)
    by_weight = jax.vmap(solve, (None, 0))(y, weights)
    close([by_weight[0, 0], by_weight[1, 1]], batched)


@MAIN_KINDS
def test_gradients_are_finite_and_skip_the_gaps(case):
    model, weight, y = case
    gradient = jax.jit(jax.grad(lambda y, w: (model(y, **{weight: w}).x ** 2).mean(), (0, 1)))
    by_data, by_weight = gradient(y, 2.0)
    assert by_weight != 0
    np.testing.assert_array_equal(by_data != 0, ~np.isnan(y))
    for data in (y, 0 * y, 0 * y + 7, np.nan * y):
        chex.assert_tree_all_finite(gradient(data, 2.0))


@MAIN_KINDS
def test_new_values_do_not_retrace(case):
    model, weight, y = case
    model(y, observed=y > 35, **{weight: 1.0})
    with jax.no_tracing():
        assert np.isfinite(model(y + 1, observed=y < 45, **{weight: 3}).x).all()


@MAIN_KINDS
def test_dtypes(case):
    model, _, y = case
    whole = np.nan_to_num(y).astype(np.int64)
    close(model(whole).x, model(whole.astype(np.float32)).x)
    single = model(y).x
    with jax.enable_x64(True):
        double = model(y.astype(float)).x
        assert (single.dtype, double.dtype) == (np.float32, np.float64)
    close(single, np.asarray(double))


@pytest.mark.parametrize("length", [1, 2, 7])
@MAIN_KINDS
def test_short_series(case, length):
    model, _, y = case
    y = np.nan_to_num(y[..., :length], nan=40)
    np.testing.assert_allclose(model(y).x, y, rtol=0.1)


@MAIN_KINDS
def test_constant_complete_and_empty_series(case):
    model, _, y = case
    np.testing.assert_allclose(model(0 * y + 7).x, 7, rtol=1e-3)
    np.testing.assert_array_equal(model(0 * y).x, 0)
    np.testing.assert_array_equal(model(np.nan * y).x, 0)
    complete = np.nan_to_num(y, nan=40)
    assert abs(model(complete).x - complete).mean() < 0.35 * complete.std()


@pytest.mark.parametrize("factor", [1e-12, 1e12, 1e30])
@MAIN_KINDS
def test_defaults_follow_the_scale(case, factor):
    model, _, y = case
    close(model(y * np.float32(factor)).x / factor, model(y).x)


@MAIN_KINDS
def test_one_bad_problem_does_not_spoil_its_batch(case):
    model, weight, y = case
    solve = jax.jit(lambda y, w: model(y, **{weight: w}))
    good, spoiled = solve(y, jnp.array([1.0, 1.0])), y.copy()
    spoiled[0, ..., 3] = np.inf
    for bad in (solve(spoiled, jnp.array([1.0, 1.0])), solve(y, jnp.array([-1.0, 1.0]))):
        assert not bad.converged[0]
        assert np.isnan(bad.x[0]).all()
        np.testing.assert_array_equal(bad.x[1], good.x[1])


def test_params_give_the_same_solution(case):
    model, _, y = case
    solution = model(y)
    close(model(y, **solution.params).x, solution.x)


def test_lowers_for_gpu_and_tpu_in_32_bits_with_no_host_call(case, x64):
    model, _, y = case
    text = jax.export.export(jax.jit(model), platforms=("cuda", "tpu"))(y).mlir_module()
    assert "fft" in text
    assert not any(word in text for word in ("xf64", "xcomplex<f64>", "callback"))


@EACH_KIND
def test_a_weight_of_zero_is_a_gap_and_others_scale_eta(case):
    model, _, y = case
    garbage, weights = np.nan_to_num(y, nan=1e30), 4.0 * ~np.isnan(y)
    close(model(garbage, weights=weights, eta=3.0).x, model(y, eta=12.0).x)


@EACH_KIND
def test_strict_promotion_and_the_transfer_guard(case):
    model, weight, y = case
    y, weights = jax.device_put((y, np.ones(y.shape[-1], "f")))
    with jax.numpy_dtype_promotion("strict"):
        with jax.transfer_guard("disallow"):
            x = model(y, weights=weights, tol=1e-2, **{weight: 2.0}).x
        slope = jax.eval_shape(jax.grad(lambda y: model(y, tol=1e-2).x.sum()), y)
    assert np.isfinite(x).all()
    assert (slope.shape, slope.dtype) == (y.shape, y.dtype)


@EACH_KIND
def test_a_solution_exports_and_reloads_for_any_batch(case):
    model, _, y = case
    shape = jax.ShapeDtypeStruct((*jax.export.symbolic_shape("b"), *y.shape[1:]), y.dtype)
    again = jax.export.deserialize(jax.export.export(jax.jit(model))(shape).serialize())
    solution = again.call(y)
    close(solution.x, model(y).x)
    close(again.call(y[:1]).x, solution.x[:1])
    assert isinstance(solution, lcrjax.Solution)
