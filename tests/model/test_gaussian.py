"""The model's parts, against dense matrices and direct sums."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.signal
import scipy.stats

import lcrjax
from lcrjax.model.predictive import calibration
from lcrjax.model.process import basis, group, posterior, spectrum
from lcrjax.model.process.posterior import Prior
from lcrjax.model.state import parts
from lcrjax.model.terms import scale, stuck


def dense_covariance(bases, power, length):
    """Sum each frequency's covariance across sensors, times its cosine of the lag."""
    lag = np.subtract.outer(np.arange(length), np.arange(length))
    total, starts = 0, [band.start for band in basis.bands(length // 2 + 1, len(bases))]
    for k in range(length):
        own = min(k, length - k)
        u = bases[np.searchsorted(starts, own, "right") - 1]
        total += np.kron((u * power[:, own]) @ u.T, np.cos(2 * np.pi * k * lag / length))
    return total / length


def test_the_fill_is_the_conditional_mean_of_the_dense_covariance(waves, x64):
    y = waves(3, 72, dtype=float)[1]
    y[0, 30:45] = np.nan
    model = lcrjax.fit(y, period=6, params={"gamma": 0, "eta": np.inf, "iterations": 1500})
    rows, length = np.asarray(model.spectrum.members[0]), group.padded_length(72, 6)
    own = parts.of_group(model.spectrum, 0, rows)
    power = 1 / own.precision(length, 6)
    covariance = dense_covariance(np.asarray(own.bases), np.asarray(power), length)

    def residual(a):
        z = (model.scale.apply(jnp.asarray(a)) - model.calendar.at(jnp.arange(72)))[rows]
        return np.pad(z, [(0, 0), (0, length - 72)], constant_values=np.nan).ravel()

    given, found = residual(y), residual(lcrjax.fill(model, y, start=0))
    seen, inside = ~np.isnan(given), ~np.isnan(found)
    expected = covariance[:, seen] @ np.linalg.solve(covariance[seen][:, seen], given[seen])
    assert np.std(expected[inside & ~seen]) > 0.1
    np.testing.assert_allclose(found[inside], expected[inside], atol=1e-5)


def test_log_prob_is_the_density_of_the_dense_covariance(x64):
    rng, steps, length = np.random.default_rng(1), 128, group.padded_length(128, None)
    noise = scipy.signal.lfilter([1], [1, -0.8], rng.normal(size=(4, steps)))
    y = 1000 + 5 * (noise[1:] + noise[:1])
    model = jax.device_get(lcrjax.fit(y, params={"gamma": 0, "iterations": 300}, calibrate=False))
    assert model.period is None
    # A straight warp and normal scores leave the Gaussian process itself.
    warp = model.scale.warp
    warp = warp._replace(slopes=0 * warp.slopes + warp.slopes[:, 3:4], tails=warp.tails + 99)
    scores = 1e9 * scipy.stats.norm.cdf(calibration._EDGES)
    model = dataclasses.replace(
        model,
        scale=model.scale._replace(warp=warp),
        calibration=model.calibration._replace(scores=scores),
    )
    rows = model.spectrum.members[0]
    own = parts.of_group(model.spectrum, 0, rows)
    inside = np.tile(np.arange(length) < steps, 3)
    covariance = dense_covariance(own.bases, 1 / own.precision(length, None), length)
    precision, z = np.linalg.inv(covariance[inside][:, inside]), model.scale.apply(y)[rows].ravel()
    slope = (model.scale.apply(y + 1e-3) - model.scale.apply(y))[rows].ravel() / 1e-3
    std = np.diag(precision) ** -0.5
    expected = scipy.stats.norm.logpdf(precision @ z * std) + np.log(slope / std)

    found = np.asarray(lcrjax.log_prob(model, y, start=0))[rows].ravel()
    assert np.ptp(expected) > 3
    # The variances are in closed form, which is exact only far from the ends.
    assert (np.quantile(abs(found - expected), [0.5, 0.95]) < [0.02, 0.15]).all()
    hidden = np.zeros(y.shape, bool)
    hidden[1, 20::44] = True
    found = np.asarray(lcrjax.log_prob(model, y, hidden=hidden, start=0))[rows].ravel()
    np.testing.assert_allclose(found, expected * hidden[rows].ravel(), atol=0.15)


def test_draws_have_the_covariance_and_the_energy_is_its_quadratic_form():
    rng = np.random.default_rng(0)
    bases, power = np.linalg.qr(rng.normal(size=(2, 3, 3)))[0], rng.uniform(0.2, 3, (3, 21))
    prior, covariance = (
        Prior(jnp.asarray(bases), jnp.asarray(power), 3.0),
        dense_covariance(bases, power, 40),
    )
    white = prior.white(jnp.int32(0), 20000, 40)
    draws = np.asarray(prior.draw(white, 40)).swapaxes(0, 1).reshape(20000, -1)
    np.testing.assert_allclose(draws.T @ draws / 20000, covariance, atol=0.1)
    x = draws[0]
    expected = x @ np.linalg.solve(covariance, x) / 2
    assert float(prior.energy(jnp.asarray(x.reshape(3, 40)))) == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("kind", [np.asarray, jnp.asarray])
def test_the_prior_given_some_series_is_their_conditional_covariance(kind):
    rng, known = np.random.default_rng(0), np.array([False, True, False, True, False])
    bases = np.linalg.qr(rng.normal(size=(2, 5, 5)))[0].astype(np.float32)
    power = np.outer([4, 2, 1, 0.5, 0.2], rng.uniform(0.2, 3, 21)).astype(np.float32)
    others = np.ix_(*[(~known).repeat(40)] * 2)
    exact = np.linalg.inv(np.linalg.inv(dense_covariance(bases, power, 40))[others])
    given = Prior(kind(bases), kind(power), kind(np.float32(5))).given(kind(known))
    found = dense_covariance(np.asarray(given.bases), np.asarray(given.power), 40)
    np.testing.assert_allclose(found[others] if kind is jnp.asarray else found, exact, atol=1e-3)
    assert given.rank == 3


def test_a_large_group_with_few_gaps_draws_alike_in_numpy_and_jax(waves):
    truth, y = waves(52, 240)
    y[12:] = truth[12:]
    model, key = lcrjax.fit(y, period=24), jax.random.key(0)
    result = lcrjax.impute(y, model=model, start=0)
    drawn, gap = result.draw(1, seed=key)[0], np.isnan(y)
    size = abs(drawn - result.filled)[gap].mean()
    assert 0.6 < size / abs(truth - result.filled)[gap].mean() < 1.6
    np.testing.assert_allclose(lcrjax.draw(key, model, y, start=0), drawn, atol=0.05 * size)


def test_the_rotations_that_a_large_group_skips_do_not_show_in_a_lost_day(monkeypatch):
    rng, hours = np.random.default_rng(0), np.arange(840)
    usual = np.maximum(1.1 + np.sin(hours * np.pi / 12) ** 3 + np.sin(hours * np.pi / 4) / 2, 0.05)
    network = rng.lognormal(0, 0.25, 35).repeat(24) * rng.lognormal(0, 0.15, 840)
    y = rng.poisson(rng.uniform(20, 200, (56, 1)) * usual * network).astype(float)
    y[:, 240:264] = np.nan
    model = lcrjax.fit(y, period=24, calibrate=False)
    quick = lcrjax.impute(y, model=model, start=0).filled
    monkeypatch.setattr(posterior, "_EARLY", 0)
    thorough = lcrjax.impute(y, model=model, start=0).filled
    assert 0 < lcrjax.rmse(thorough, quick, np.isnan(y)) < 0.005 * np.nanmean(y)


@pytest.mark.parametrize("length", [50, 333, 20000])
def test_a_stored_spectrum_keeps_its_variance_at_every_length(length):
    common = np.ones(501, np.float32)
    common[40] = 3000
    stored = spectrum.Spectrum(None, None, None, jnp.asarray(common), None, None).stored(1000)
    moved = np.asarray(stored.for_length(length).common)
    variance = np.fft.irfft(moved, length)[0]
    assert variance == pytest.approx(np.fft.irfft(common)[0], rel=1e-4)
    assert moved.argmax() / length == pytest.approx(0.04, abs=max(1 / length, 1e-3))


def test_the_warp_evens_out_the_noise_of_counts_and_can_be_undone():
    mean = np.repeat([[20.0, 2000.0]], 500, 1)
    y = jnp.asarray(np.random.default_rng(0).poisson(mean), jnp.float32)
    warp = scale.fit_warp(y, jnp.isfinite(y))
    z = np.asarray(warp.apply(warp.normalise(y)))[0]
    assert z[500:].std() / z[:500].std() < 0.6 * y[0, 500:].std() / y[0, :500].std()
    np.testing.assert_allclose([z.mean(), z.std()], [0, 1], atol=0.02)
    u = jnp.linspace(-2, 3, 101)[None]
    np.testing.assert_allclose(warp.undo(warp.apply(u)), u, atol=1e-4)


def test_a_stuck_stretch_is_hidden_and_only_its_brief_gaps_stay_flat():
    y = np.random.default_rng(0).random((3, 200)).astype(np.float32)
    y[0, 50:120], y[0, 60:63], y[0, 80:100], y[1, 20:43] = 7, np.nan, np.nan, 5
    found = stuck.find_stuck(jnp.nan_to_num(y), jnp.isfinite(y), 24)
    np.testing.assert_array_equal(found.hidden, y == 7)
    assert np.argwhere(found.flat).tolist() == [[0, 60], [0, 61], [0, 62]]
    assert found.level[0, 61] == 7


def test_the_objective_and_residual_of_adaptive_describe_its_x(waves):
    y = waves(3, 14)[1]
    early, late = (lcrjax.adaptive(y, period=4, iterations=n) for n in (2, 600))
    assert early.objective > late.objective
    assert not early.converged
    assert late.converged
    again = lcrjax.adaptive(y, period=4, iterations=600, state=late.state)
    np.testing.assert_allclose(again.x, late.x, rtol=1e-4)
    np.testing.assert_allclose(again.objective, late.objective, rtol=1e-3)
    assert again.iterations == 1200
