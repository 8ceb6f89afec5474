"""The fitted model as a layer: short windows, batches, a density and safe gradients."""

from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lcrjax

PAST = 840


@pytest.fixture(scope="module")
def windows(counts):
    """Return the truth of six windows of ten steps, the same with gaps, and their starts."""
    starts = PAST + 6 + 24 * np.arange(6)
    truth = np.stack([counts[:, s : s + 10] for s in starts]).astype(np.float32)
    gap = np.random.default_rng(0).random(truth.shape) < 0.2
    return truth, np.where(gap, np.nan, truth), starts


def test_leading_axes_are_a_batch_and_context_costs_little_accuracy(model, windows):
    truth, y, starts = windows
    batch = lcrjax.fill(model, y, start=starts, context=0)
    each = [lcrjax.fill(model, a, start=s, context=0) for a, s in zip(y, starts, strict=True)]
    np.testing.assert_allclose(batch, each, rtol=1e-3)
    whole = lcrjax.fill(model, y, start=starts)
    assert lcrjax.rmse(truth, batch, np.isnan(y)) < 1.1 * lcrjax.rmse(truth, whole, np.isnan(y))


def test_the_work_follows_the_context(model, windows):
    def work(context):
        call = jax.jit(partial(lcrjax.fill, context=context))
        return call.lower(model, windows[1][0]).cost_analysis()["flops"]

    assert work(0) < work(24) < work(None) / 2


def test_context_carries_the_last_readings_into_a_gap(model, counts):
    later, blank = lcrjax.update(model, 1.1 * counts[:, PAST : PAST + 8]), np.full((6, 2), np.nan)
    none, some = (lcrjax.fill(later, blank, context=n).sum() for n in (0, 4))
    truth = 1.1 * counts[:, PAST + 8 : PAST + 10].sum()
    assert abs(some - truth) < 0.8 * abs(none - truth)


@pytest.mark.parametrize("scale", [1, 0.004], ids=["a density", "low counts"])
def test_log_prob_adds_up_to_one_and_has_the_standard_deviation(counts, scale):
    y = np.random.default_rng(0).poisson(scale * counts).astype(np.float32)
    model, window = lcrjax.fit(y[:, :PAST], period=24), y[:, PAST + 4 : PAST + 14]
    values, hidden = np.arange(1500 if scale == 1 else 40), np.zeros(window.shape, bool)
    hidden[2, 4] = True
    tried = np.where(hidden[None], values[:, None, None], window[None]).astype(np.float32)
    found = np.asarray(lcrjax.log_prob(model, tried, hidden=hidden, start=PAST + 4, context=0))
    assert not found[:, ~hidden].any()
    mass = np.exp(found[:, 2, 4])
    assert mass.sum() == pytest.approx(1, abs=0.02)
    std = lcrjax.std(model, np.where(hidden, np.nan, window), start=PAST + 4, context=0)
    assert np.cov(values, aweights=mass, ddof=0) ** 0.5 == pytest.approx(float(std[2, 4]), rel=0.15)
    assert not std[~hidden].any()


def test_only_the_weights_of_a_model_get_a_gradient(model, windows):
    _, y, starts = windows

    @eqx.filter_jit
    @eqx.filter_grad
    def gradient(model):
        return lcrjax.log_prob(model, y, start=starts, context=0).mean()

    found = gradient(model)
    assert all(np.isfinite(a).all() for a in jax.tree.leaves(found))
    assert found.weights.sharpness != 0
    assert found.weights.tilt.all()
    assert sum(bool(a.any()) for a in jax.tree.leaves(found)) <= len(found.weights)


def test_it_all_lowers_for_gpu_and_tpu(model, windows, x64):
    def loss(params, y):
        own, keywords = model.with_params(params), {"start": windows[2], "context": 5}
        return jnp.sum(lcrjax.log_prob(own, y, **keywords) + lcrjax.std(own, y, **keywords))

    program = jax.export.export(jax.jit(jax.grad(loss)), platforms=("cuda", "tpu"))
    text = program(model.params, windows[1]).mlir_module()
    assert not any(word in text for word in ("xf64", "xcomplex<f64>", "callback"))
