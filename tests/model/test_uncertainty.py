"""Variances against dense matrices, and draws, intervals and surprises against a known truth."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import lcrjax
from lcrjax.core import xp
from lcrjax.model import fitting
from lcrjax.model.predictive.calibration import Calibration, Spread
from lcrjax.model.process import basis, variance
from lcrjax.model.process.posterior import Prior
from lcrjax.model.terms.level import daily_draw

PAST, KEY = 840, jax.random.key(0)


@pytest.fixture(scope="module")
def week(counts):
    """Return the sixth week, and the same with lost days and scattered gaps."""
    rng, truth = np.random.default_rng(0), counts[:, PAST:].astype(np.float32)
    gap = (rng.random((6, 7)) < 0.3).repeat(24, 1) | (rng.random(truth.shape) < 0.1)
    return truth, np.where(gap, np.nan, truth)


def test_the_variance_is_near_that_of_the_dense_covariance():
    rng, length = np.random.default_rng(0), 96
    bases = np.linalg.qr(np.c_[np.ones(4), rng.normal(size=(4, 3))])[0][None].repeat(2, 0)
    power = (
        np.array([[3], [0.5], [0.3], [0.2]])
        / (0.03 + np.sin(np.pi * np.arange(49) / 96) ** 2)[None]
    )
    unit = np.eye(4 * length).reshape(-1, 4, length).swapaxes(0, 1)
    covariance = basis.filtered(bases, power, unit).swapaxes(0, 1).reshape(4 * length, -1)
    seen = rng.random((4, length)) > 0.2
    seen[0, 20:45] = seen[:, 60:75] = False
    s, gap = seen.ravel(), ~seen.ravel()
    exact = np.diag(
        covariance - covariance[:, s] @ np.linalg.solve(covariance[s][:, s], covariance[s])
    ).copy()
    exact[s] = 1 / np.diag(np.linalg.inv(covariance[s][:, s]))
    found = variance.conditional_variance(Prior(bases, power, 4), seen, variance.distances(seen))[0]
    error = abs(np.log(found.ravel() / exact)) / 2
    assert np.ptp(np.log(exact)) / 2 > 1
    assert max(np.quantile(error[cells], 0.9) for cells in (s, gap)) < 0.15


def test_every_spectrum_that_goes_back_to_time_is_hermitian(week, monkeypatch):
    irfft, worst = xp.irfft, []

    def checked(c, n, **options):
        ends = np.asarray(c)[..., [0, -1] if n % 2 == 0 else [0]]
        worst.append(abs(ends.imag).max() / (abs(c).max() + 1e-30))
        return irfft(c, n, **options)

    monkeypatch.setattr(xp, "irfft", checked)
    lcrjax.impute(week[1], period=24, coverage=0.9).draw(1)
    assert len(worst) > 100
    assert max(worst) < 1e-5


def test_draws_and_intervals_hold_the_truth_and_agree(model, week):
    (truth, y), gap = week, np.isnan(week[1])
    drawn = np.asarray(jax.vmap(lcrjax.draw, (0, None, None))(jax.random.split(KEY, 200), model, y))
    assert (drawn[:, ~gap] == y[~gap][None]).all()
    ends = np.array(jax.jit(lcrjax.interval)(model, y, coverage=0.9))
    assert 0.85 < ((ends[0] <= truth) & (truth <= ends[1]))[gap].mean() < 0.95
    ratio = (
        np.diff(np.quantile(drawn, [0.05, 0.95], 0), axis=0)[0][gap] / np.diff(ends, axis=0)[0][gap]
    )
    assert np.quantile(abs(np.log(ratio)), 0.9) < 0.25
    result = lcrjax.impute(y, model=model, coverage=0.9)
    np.testing.assert_allclose([result.lower, result.upper], ends, atol=0.5)
    np.testing.assert_allclose(result.draw(1, KEY)[0], lcrjax.draw(KEY, model, y), atol=0.5)
    np.testing.assert_array_equal(result.draw(2, 7), result.draw(2, jax.random.key(7)))


def test_a_surprise_is_the_error_of_a_fill_without_that_reading(model, week):
    y = week[0].copy()
    y[2, 32] *= 2
    z = np.asarray(lcrjax.surprise(model, y))
    assert np.unravel_index(abs(z).argmax(), z.shape) == (2, 32)
    assert z[2, 32] > 6
    cells = np.arange(6).repeat(4), np.arange(24) * 5 + 44
    gappy = y.copy()
    gappy[cells] = np.nan
    half = np.diff(lcrjax.interval(model, gappy, coverage=0.6827), axis=0)[0] / 2
    direct = (y - lcrjax.fill(model, gappy))[cells] / half[cells]
    assert np.corrcoef(direct, z[cells])[0, 1] > 0.97
    assert z[cells].std() == pytest.approx(direct.std(), rel=0.25)
    np.testing.assert_array_equal(np.isnan(lcrjax.surprise(model, gappy)), np.isnan(gappy))


@pytest.mark.parametrize("name", ["draw", "interval", "std", "log_prob", "surprise"])
def test_a_gradient_is_the_finite_difference(counts, name, x64):
    rng, y = np.random.default_rng(0), counts[:3, 336:346] + 0.5
    y[0, 3:6] = y[1, 7] = np.nan
    model = jax.device_get(lcrjax.fit(counts[:3, :336] + 0.5, period=24, calibrate=False))
    call = partial(lcrjax.draw, KEY) if name == "draw" else getattr(lcrjax, name)
    at, mix = (y, model.params["sharpness"]), rng.normal(size=y.shape)
    way = rng.normal(size=y.shape), 0.1

    @jax.jit
    @partial(jax.value_and_grad, argnums=(0, 1))
    def total(y, sharpness):
        found = call(model.with_params({"sharpness": sharpness}), y, context=0)
        return jnp.nansum(jnp.asarray(found).reshape(-1, *y.shape).sum(0) * mix)

    for i, slope in enumerate(total(*at)[1]):
        ends = [total(*at[:i], at[i] + h * way[i], *at[i + 1 :])[0] for h in (1e-5, -1e-5)]
        assert abs(np.vdot(slope, way[i])) > 1e-5
        assert np.vdot(slope, way[i]) == pytest.approx(float(ends[0] - ends[1]) / 2e-5, rel=0.02)


def test_updates_widen_the_intervals_once_the_noise_has_grown(model, counts):
    noisy = np.tile(counts, 2)[:, PAST:] * np.random.default_rng(0).lognormal(0, 0.3, (6, 1176))
    later, truth = lcrjax.update(model, noisy[:, :1008]), noisy[:, 1008:]
    y = np.where(np.arange(168) // 24 == np.arange(6)[:, None], np.nan, truth)
    before, after = (
        ((r.lower <= truth) & (truth <= r.upper))[np.isnan(y)].mean()
        for r in (lcrjax.impute(y, model=m, coverage=0.9) for m in (model, later))
    )
    assert before < 0.7 < 0.8 < after < 0.97


def test_totals_know_of_errors_that_last_a_day(counts):
    levels = np.random.default_rng(0).normal(1, 0.15, (60, 21)).repeat(24, 1)
    truth = np.tile(counts[:, :504], (10, 1)) * levels
    lost = np.isin(np.arange(21), (4, 9, 17))
    result = lcrjax.impute(np.where(lost.repeat(24)[None], np.nan, truth), period=24)
    totals, sums = result.totals(24), truth.reshape(-1, 24).sum(1)
    inside = (totals["lower"] <= sums) & (sums <= totals["upper"])
    assert 0.8 < inside[np.tile(lost, 60)].mean() < 0.98


def test_a_draw_keeps_four_fifths_of_the_trials_share_through_a_lost_day():
    calibration = Calibration.none(1, np.dtype(float))._replace(days=np.array([400, 0, 1000.0]))
    slow = daily_draw(np.uint32(5), (200, 240), 24, np.dtype(float), lambda noise: noise)
    long, short = (
        calibration.lasting(Spread(*[None] * 5, np.array(n), np.array(1.0)), 24)
        * slow.reshape(-1, 24).mean(1).var()
        for n in (24, 1)
    )
    assert long == pytest.approx(0.8 * 0.4, abs=0.04)
    assert short < 0.03


def test_the_whole_job_fits_twice_and_a_plain_fill_once(monkeypatch):
    fits, y = [], lcrjax.datasets.simulate(3, 576)[1]
    monkeypatch.setattr("lcrjax.evaluation.trials._CELLS", 1)
    monkeypatch.setattr(
        "lcrjax.evaluation.trials.fit_model", lambda *a: fits.append(1) or fitting.fit_model(*a)
    )
    lcrjax.impute(y)
    assert len(fits) == 1
    result = lcrjax.impute(y, screen=True, coverage=0.9)
    result.totals(288), result.draw(2), result.model
    assert len(fits) == 3


def test_any_params_are_valid_and_an_optimiser_mends_them(model, week):
    (truth, y), gap = week, np.isnan(week[1])

    @jax.jit
    @jax.value_and_grad
    def loss(params):
        return lcrjax.rmse(truth, lcrjax.fill(model.with_params(params), y), gap)

    best = loss(model.params)[0]
    assert best == pytest.approx(float(lcrjax.rmse(truth, lcrjax.fill(model, y), gap)), rel=1e-4)
    for wild in (-1e9, 1e9):
        assert np.isfinite(loss(jax.tree.map(lambda a, wild=wild: a + wild, model.params))[0])
    params, adam = model.params | {"sharpness": model.params["sharpness"] - 2}, optax.adam(0.1)
    state, first = adam.init(params), loss(params)[0]
    for _ in range(30):
        step, state = adam.update(loss(params)[1], state)
        params = optax.apply_updates(params, step)
    assert loss(params)[0] < 1.03 * best < 0.9 * first


def test_a_function_of_a_model_is_serialised(table, week):
    model = lcrjax.fit(table[:PAST], bounds=(40, None), sums={"a": ["b", "c"]})
    served = jax.export.deserialize(
        jax.export.export(jax.jit(lcrjax.fill))(model, week[1]).serialize()
    )
    np.testing.assert_allclose(served.call(model, week[1]), lcrjax.fill(model, week[1]), rtol=1e-4)


def test_readings_that_are_placed_after_themselves_are_warned_of(model, counts):
    y = counts[:, :PAST]
    with pytest.warns(UserWarning, match="after themselves.*start"):
        jax.eval_shape(lambda a: lcrjax.fill(lcrjax.fit(a, period=24, calibrate=False), a), y)
    with pytest.warns(UserWarning, match="after themselves"):
        lcrjax.fill(model, y[:, -168:])
    assert "after themselves" in lcrjax.impute(y, model=model).warnings[0]
    assert not lcrjax.impute(y, model=model, start=0).warnings


def test_a_gradient_that_cannot_pass_through_fit_is_warned_of(counts):
    def total(y, gamma):
        model = lcrjax.fit(y, period=24, params={"gamma": gamma}, calibrate=False)
        return lcrjax.fill(model, np.full((6, 24), np.nan)).sum()

    jax.eval_shape(jax.grad(total, 1), counts[:, :168], 0.1)
    with pytest.warns(UserWarning, match="No gradient passes"):
        jax.eval_shape(jax.grad(total), counts[:, :168], 0.1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda m, y: lcrjax.fill(jax.tree.map(lambda a: a[None].repeat(4, 0), m), y),
            "batch of 4",
        ),
        (lambda m, y: lcrjax.draw(3, m, y), "key must be one key"),
        (lambda m, y: lcrjax.impute(y, model=m).draw(1, 0.5), "seed.*one key"),
        (lambda m, y: lcrjax.interval(m, y, coverage=90), "between 0 and 1"),
        (
            lambda m, y: lcrjax.fill(m, y, holidays=["2024-02-06"]),
            "one boolean for each of the 168",
        ),
        (lambda m, y: lcrjax.fill(m, y, covariates=y[0]), "fitted with 0 covariates"),
        (lambda m, y: m.with_params({"gama": 1.0}), "like model.params"),
        (
            lambda m, y: jax.export.export(jax.jit(lcrjax.fill))(
                m, jax.ShapeDtypeStruct(jax.export.symbolic_shape("6, t"), y.dtype)
            ),
            "symbolic shape",
        ),
    ],
)
def test_a_mistake_names_its_cause(model, week, call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(model, week[1])
