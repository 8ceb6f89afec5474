"""The solvers as layers: weights, implicit derivatives, honest convergence, and custom models."""

import pickle
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.fft import dct
from scipy.linalg import circulant

import lcrjax

EXACT = {"tol": 1e-10, "iterations": 50_000}


def roughness(taps, n, flip=False):
    matrix = circulant(np.pad(np.asarray(taps, float), (0, n * (1 + flip) - len(taps))))
    mirror = np.vstack([np.eye(n), np.eye(n)[::-1]]) if flip else np.eye(n)
    return mirror.T @ matrix.T @ matrix @ mirror / (1 + flip)


def smoothest(y, stiffness, pull):
    pull = pull * ~np.isnan(y)
    return np.linalg.solve(stiffness + np.diag(pull), pull * np.nan_to_num(y))


@pytest.mark.parametrize("path", [{}, {"lam": 2.0}, {"flip": True}])
def test_weights_enter_the_data_term(x64, waves, path):
    y, w = waves(30, dtype=float)[1], np.random.default_rng(0).random(30) * 3
    got = lcrjax.lkc(y, weights=w, gamma=2.0, eta=5.0, tau=1, **path, **EXACT)
    stiffness = 2 * roughness([-1, 2, -1], 30, "flip" in path)
    x = smoothest(y, stiffness, 5 * w)
    np.testing.assert_allclose(got.x, x, atol=1e-6)
    value = x @ stiffness @ x / 2 + 2.5 * np.nansum(w * (x - y) ** 2)
    np.testing.assert_allclose(got.objective, value * (1 + ("flip" in path)))


def test_a_weighted_ball_gives_the_penalty_solution_of_the_same_misfit(x64, waves):
    y, w = waves(24, dtype=float)[1], np.geomspace(1e-3, 1e3, 24)
    x = lcrjax.lcr(y, weights=w, eta=2.0, **EXACT).x
    radius = np.sqrt(np.nansum(w * (np.asarray(x) - y) ** 2))
    np.testing.assert_allclose(lcrjax.lcr(y, weights=w, epsilon=radius, **EXACT).x, x, atol=1e-5)


def test_a_bad_weight_raises_or_spoils_its_own_problem_alone(waves):
    y = waves(2, 20)[1]
    w = 1 + 0 * y  # NaN in the gaps is no fault
    w[0, np.nanargmax(y[0])] = np.nan
    with pytest.raises(ValueError, match="weights must be finite and 0 or more, got nan"):
        lcrjax.lcr(y, weights=w)
    x = jax.jit(lambda w: lcrjax.lcr(y, weights=w).x)(w)
    assert np.isnan(x[0]).all()
    np.testing.assert_allclose(x[1], lcrjax.lcr(y[1]).x, rtol=1e-4)


@pytest.mark.parametrize(
    "model",
    [
        partial(lcrjax.lcr, eta=6.0),
        partial(lcrjax.lcr_2d, epsilon=2.0, flip=True),
        partial(lcrjax.lkc, eta=6.0),
        partial(lcrjax.qvc, eta=np.inf),
        lcrjax.adaptive,
    ],
)
def test_with_tol_both_modes_give_the_minimisers_derivative(x64, waves, model):
    (truth, y), rng = waves(2, 19, dtype=float), np.random.default_rng(1)
    fixed = {"state": model(y).state} if model is lcrjax.adaptive else {}
    at = y, 0.4, 0.5 + rng.random(y.shape)
    way = tuple(rng.normal(size=np.shape(a)) for a in at)

    def loss(tol, y, gamma, w):
        x = model(y, gamma=gamma, weights=w, tol=tol, iterations=50_000, **fixed).x
        return ((x - truth) ** 2).mean()

    ends = [loss(1e-12, *(a + h * d for a, d in zip(at, way, strict=True))) for h in (1e-5, -1e-5)]
    expected, rough = (ends[0] - ends[1]) / 2e-5, partial(loss, 1e-6)
    reverse = sum(map(np.vdot, jax.jit(jax.grad(rough, (0, 1, 2)))(*at), way))
    forward = jax.jit(partial(jax.jvp, rough))(at, way)[1]
    np.testing.assert_allclose([reverse, forward], expected, rtol=0.01)


def test_the_implicit_gradients_memory_does_not_grow_with_the_steps(waves):
    def memory(limit):
        gradient = jax.grad(lambda y: lcrjax.lcr(y, tol=1e-6, iterations=limit).x.sum())
        program = jax.jit(gradient).lower(waves(4, 2048)[1]).compile()
        return program.memory_analysis().temp_size_in_bytes

    assert memory(100_000) == memory(100)


@pytest.mark.parametrize("gap", [np.s_[200:240], np.s_[:30], np.s_[100:400]])
@pytest.mark.parametrize("options", [{}, {"tol": 1e-3}, {"lam": 0.6}, {"lam": 0.6, "tol": 1e-3}])
def test_converged_means_close_in_the_gaps_too(waves, gap, options):
    y = waves(4, 576)[1]
    y[:, gap] = np.nan
    exact = [smoothest(row, roughness([-1, 2, -1], 576), 50.0) for row in y]
    got = lcrjax.lkc(y, gamma=1.0, eta=50.0, tau=1, **options)
    assert (abs(got.x - np.array(exact))[got.converged] < 0.1 * np.nanstd(y)).all()
    if "lam" not in options and gap.stop < 400:
        assert got.converged.all()


def by_frequency(k, stiffness):
    return 1, stiffness


def test_a_custom_solver_can_be_lcr(waves):
    y = waves(3, 40)[1]
    stiffness = 2 * lcrjax.core.kernel_spectrum(lcrjax.core.laplacian_kernel(2), 80)
    solver = pickle.loads(
        pickle.dumps(lcrjax.make_solver(by_frequency, {"stiffness": stiffness}, centre=False))
    )
    expected = lcrjax.lcr(y, flip=True, tol=1e-5).x
    np.testing.assert_allclose(solver(y, flip=True, tol=1e-5).x, expected, rtol=1e-3)
    each = solver(y, flip=True, stiffness=np.array([0, 1, 9])[:, None] * stiffness[None], tol=1e-5)
    np.testing.assert_allclose(each.x[1], expected[1], rtol=1e-3)
    assert each.params["stiffness"].shape == (3, 41)


def test_a_transform_of_ones_own(x64, waves):
    y, cosine = waves(20, dtype=float)[1], partial(jax.scipy.fft.dct, norm="ortho")
    solver = lcrjax.make_solver(lambda k: (0, k**2), transform=cosine)
    basis = dct(np.eye(20), axis=0, norm="ortho")
    expected = smoothest(y, basis.T @ np.diag(np.arange(20.0) ** 2) @ basis, 100.0)
    np.testing.assert_allclose(solver(y, **EXACT).x, expected, atol=1e-6)


def test_a_custom_solver_does_not_mind_the_level(waves):
    y, solver = waves(3, 40)[1], lcrjax.make_solver(lambda k: (1, 0.5))
    low, high = solver(y), solver(y + 1000)
    np.testing.assert_allclose(high.x - 1000, low.x, atol=0.1)
    np.testing.assert_allclose(solver(y + 1000, state=high.state).x, high.x, atol=0.05)


def by_net(k, net):
    return 0, jnp.exp(net["bias"] + net["layers"][0] @ jnp.stack([k / k.max(), 0 * k]))


def test_a_parameter_may_be_a_pytree(bank, tmp_path):
    y, net = bank[1], {"bias": 0.0, "layers": [np.ones(2), np.ones(3)]}
    solver = lcrjax.make_solver(by_net, {"net": net})
    expected = lcrjax.make_solver(lambda k: (0, jnp.exp(k / k.max())))(y).x
    np.testing.assert_allclose(solver(y).x, expected, rtol=1e-5)
    slope = jax.grad(lambda net: solver(y, net=net).x.std())(net)
    assert slope["bias"] != 0 == slope["layers"][1].sum()
    tuned = lcrjax.tune(y, model=solver, steps=4)
    assert tuned.params["net"]["layers"][0][0] > 1
    lcrjax.save_params(tuned.params, tmp_path / "net.json")
    again = lcrjax.impute(y, model=solver, params=lcrjax.load_params(tmp_path / "net.json"))
    np.testing.assert_allclose(again.filled[np.isnan(y)], solver(y, **tuned.params).x[np.isnan(y)])


def reflected(x, normal):
    unit = normal / jnp.linalg.norm(normal)
    return jax.scipy.fft.dct(x - 2 * unit * (unit @ x), norm="ortho")


@pytest.mark.parametrize("options", [{"iterations": 30}, {"tol": 1e-9}])
def test_a_transform_has_parameters_and_both_may_close_over_traced_values(x64, waves, options):
    y, normal = waves(2, 12, dtype=float)[1], np.arange(12.0)

    def given(normal, b):
        solver = lcrjax.make_solver(
            lambda k, b: (0, b * k), {"b": 1.0, "normal": np.ones(12)}, transform=reflected
        )
        return solver(y, b=b, normal=normal, **options).x.std()

    def closed(normal, b):
        solver = lcrjax.make_solver(lambda k: (0, b * k), transform=lambda x: reflected(x, normal))
        return solver(y, **options).x.std()

    slopes = [jax.jit(jax.grad(f, (0, 1)))(normal, 2.0) for f in (given, closed)]
    np.testing.assert_allclose(np.hstack(slopes[0]), np.hstack(slopes[1]), atol=1e-8)
    step = 1e-3 * (np.arange(12) == 3)
    change = (given(normal + step, 2.0) - given(normal - step, 2.0)) / 2e-3
    assert float(slopes[0][0][3]) == pytest.approx(float(change), rel=1e-2)


def test_a_custom_solver_works_with_impute_and_tune(bank):
    truth, y = bank
    solver = lcrjax.make_solver(
        lambda k, knots: (0.1, jnp.exp(jnp.interp(k / k.max(), jnp.linspace(0, 1, 6), knots))),
        {"knots": np.full(6, 0.5)},
        centre=False,
    )
    plain, tuned = (lcrjax.impute(y, model=solver, tune=tune) for tune in (False, True))
    assert tuned.params["knots"].shape == (6,)
    assert tuned.params["knots"][0] < 0
    assert lcrjax.rmse(truth, tuned.filled) < 0.5 * lcrjax.rmse(truth, plain.filled)


@pytest.mark.parametrize(
    ("arguments", "keywords", "message"),
    [
        ({"transform": jnp.fft.fft}, {}, "not linear and orthonormal"),
        ({"transform": jnp.flip}, {"flip": True}, "flip belongs to the DFT"),
        ({"penalty": lambda k: k}, {}, "must return a pair"),
        ({"penalty": lambda k: (jnp.ones(3), 0)}, {}, r"coefficients have \(5,\)"),
        ({"params": {"eta": 1.0}}, {}, "Every solver has the keyword 'eta'"),
        ({"params": {"w": [1, 2]}}, {"w": 1.0}, r"its default has \(2,\)"),
        ({}, {"gamma": 1.0}, "no keyword 'gamma'"),
    ],
)
def test_a_faulty_custom_model_is_named(arguments, keywords, message):
    with pytest.raises((TypeError, ValueError), match=message):
        lcrjax.make_solver(**{"penalty": lambda k, **_: (k, 0)} | arguments)(np.ones(8), **keywords)
