"""A fitted model as a JAX value, and night after night."""

import pickle

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import lcrjax

PAST = 840


@pytest.fixture
def monday(table):
    today = table[PAST : PAST + 24].copy()
    today.iloc[5:11, :2] = np.nan
    return today


def close(a, b, share=0.01):
    a, b = np.asarray(a), np.asarray(b)
    assert a.shape == b.shape
    assert np.sqrt(np.mean((a - b) ** 2)) < share * b.std()


def whole(y):
    return lcrjax.fill(lcrjax.fit(y, period=24), y, start=0)


def test_the_compiled_fit_and_fill_are_impute_and_adaptive(bank):
    y = bank[1].astype(np.float32)
    both = jax.jit(jax.vmap(whole))(np.stack([y, 2 * y]))
    gap = np.isnan(y)
    close(both[0][gap], lcrjax.impute(y, period=24).filled[gap])
    np.testing.assert_allclose(both[1], 2 * both[0], rtol=1e-4)
    assert lcrjax.rmse(bank[0], both[0], np.isnan(y)) < 1
    np.testing.assert_array_equal(both[0][~np.isnan(y)], y[~np.isnan(y)])
    # A fit sorts its series, and a solver takes them as they come.
    rows = np.asarray(lcrjax.fit(y, period=24, calibrate=False).spectrum.members[0])
    solved = lcrjax.adaptive(y[rows], period=24).x
    np.testing.assert_allclose(solved[gap[rows]], both[0][rows][gap[rows]], rtol=1e-3)
    # The solver may move a reading, as far as its weight allows.
    np.testing.assert_allclose(solved[~gap[rows]], y[rows][~gap[rows]], rtol=0.01)


def test_all_three_lower_for_gpu_and_tpu_with_no_host_call(bank, x64):
    def nightly(y):
        return lcrjax.fill(lcrjax.update(lcrjax.fit(y, period=24), y[:, :24]), y[:, :24])

    y = bank[1].astype(np.float32)
    with jax.numpy_dtype_promotion("strict"):
        text = jax.export.export(jax.jit(nightly), platforms=("cuda", "tpu"))(y).mlir_module()
    assert not any(word in text for word in ("xf64", "xcomplex<f64>", "callback"))


def test_the_gradient_of_fill_is_its_derivative_also_where_it_borrows(counts, x64):
    past, y = counts[:, :336].copy(), counts[:, 336:360].copy()
    past[0, :-30], y[:2, 5:11] = np.nan, np.nan
    model, rng = lcrjax.fit(past, period=24), np.random.default_rng(0)
    weights, direction = rng.normal(size=(2, *y.shape))
    loss = jax.jit(jax.value_and_grad(lambda a: (lcrjax.fill(model, a) * weights)[:2, 5:11].sum()))
    slope = (loss(y + 1e-5 * direction)[0] - loss(y - 1e-5 * direction)[0]) / 2e-5
    assert float((loss(y)[1] * direction).sum()) == pytest.approx(float(slope), rel=1e-4)


def test_fill_is_impute_with_a_model_and_start_places_the_data(model, monday, counts):
    y = monday.to_numpy().T
    filled = lcrjax.fill(model, y)
    np.testing.assert_allclose(filled, lcrjax.impute(monday, model=model).filled.T, atol=0.51)
    np.testing.assert_array_equal(lcrjax.fill(model, y, start=PAST), filled)
    totals = jax.vmap(lambda start: lcrjax.fill(model, y * np.nan, start=start).sum())
    expected = counts.reshape(6, 6, 7, 24).sum((0, 3)).mean(0)
    # A gap at the start leans on the context, as far as that is near.
    late = np.where(np.arange(24) < 2, np.nan, y)
    assert abs(lcrjax.fill(model, late) - lcrjax.fill(model, late, start=PAST + 168)).max() > 0.1
    np.testing.assert_allclose(totals(PAST + 24 * jnp.arange(7)), expected, rtol=0.1)


def test_the_size_depends_neither_on_the_history_nor_on_updates(model, monday, bank):
    later = jax.jit(lcrjax.update)(model, monday.to_numpy().T)
    chex.assert_trees_all_equal_shapes_and_dtypes(later, model)
    chex.assert_trees_all_close(later, lcrjax.update(model, monday), rtol=1e-3, atol=1e-2)
    short = lcrjax.impute(bank[1]).model
    assert [a.shape for a in jax.tree.leaves(short)] == [a.shape for a in jax.tree.leaves(model)]
    assert (model.steps, later.steps) == (PAST, PAST + 24)


def test_updates_teach_a_young_model_the_week(table):
    model = lcrjax.fit(table[:72])
    for day in range(3, 26):
        model = lcrjax.update(model, table[24 * day : 24 * day + 24])
    saturday = table[26 * 24 : 27 * 24]
    close(lcrjax.impute(saturday * np.nan, model=model).filled, saturday, 0.3)


def test_steps_that_the_model_has_passed_are_not_counted_twice(model, table, monday):
    once = lcrjax.update(model, monday)
    assert lcrjax.update(once, monday) is once
    chex.assert_trees_all_equal(lcrjax.update(model, pd.concat([table[800:PAST], monday])), once)


def test_a_forecast_has_wider_intervals_that_hold(model, table, monday):
    truth = table[PAST : PAST + 24]
    blind, helped = (lcrjax.impute(t, model=model, coverage=0.9) for t in (truth * np.nan, monday))
    week = lcrjax.impute(table[PAST:] * np.nan, model=model, coverage=0.9)
    assert (
        0.82 < ((week.lower <= table[PAST:]) & (table[PAST:] <= week.upper)).mean(axis=None) < 0.97
    )
    blind, helped = ((r.upper - r.lower).iloc[5:11, :2].mean(axis=None) for r in (blind, helped))
    assert blind > 1.2 * helped


def test_series_come_in_any_order_and_may_be_absent_or_new(model, table, monday):
    expected = lcrjax.impute(monday, model=model).filled
    pd.testing.assert_frame_equal(
        lcrjax.impute(monday.iloc[:, ::-1], model=model).filled, expected.iloc[:, ::-1]
    )
    renamed = monday.rename(columns={"a": "new"})
    result = lcrjax.impute(renamed, model=model)
    close(result.filled["b"], expected["b"], 0.03)
    close(result.filled["new"], table["a"][monday.index], 0.1)
    tuesday = table[PAST + 24 : PAST + 48].rename(columns={"a": "new"})
    later = lcrjax.update(model, renamed)
    close(lcrjax.impute(tuesday.assign(new=np.nan), model=later).filled["new"], tuesday["new"], 0.2)


def test_a_series_without_history_stays_empty_until_it_has_readings(counts):
    past, y = counts[:, :PAST].copy(), counts[:, PAST : PAST + 24].copy()
    past[5], y[5, 7:10] = np.nan, np.nan
    model = lcrjax.fit(past, period=24)
    assert np.isnan(lcrjax.fill(model, y * np.nan)).all(1).tolist() == [False] * 5 + [True]
    np.testing.assert_allclose(lcrjax.fill(model, y)[5], counts[5, PAST : PAST + 24], rtol=0.15)


def test_an_empty_day_takes_its_sign_and_decimals_from_the_history(table):
    model = lcrjax.fit(table[:PAST] / 1000 - 5)
    filled = lcrjax.impute(table[PAST : PAST + 24] * np.nan, model=model).filled
    close(filled, table[PAST : PAST + 24] / 1000 - 5, 0.3)


def test_one_row_is_placed_by_the_models_step(model, monday, table):
    filled = lcrjax.impute(monday[8:9], model=model).filled
    np.testing.assert_allclose(filled, table[PAST + 8 : PAST + 9], rtol=0.15)


def test_complete_data_gives_a_model_when_asked_and_the_result_pickles(table, model):
    result = pickle.loads(pickle.dumps(lcrjax.impute(table[:PAST])))
    chex.assert_trees_all_equal(result.model, model)
    assert lcrjax.impute([1.0, np.nan, 3.0], model=lcrjax.lkc).model is None


def test_given_groups_are_modelled_apart(bank):
    y = jnp.asarray(bank[1], jnp.float32)
    model = lcrjax.fit(y, period=24, groups=list("abbaba"))
    changed = y.at[1].add(5.0)
    before, after = (lcrjax.fill(model, a, start=0) for a in (y, changed))
    assert [
        not np.array_equal(a, b, equal_nan=True) for a, b in zip(before, after, strict=True)
    ] == [False, True, True, False, True, False]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m, t: lcrjax.impute(t[::2], model=m), "steps of 2 h.*steps of 1 h"),
        (lambda m, t: lcrjax.impute(t.add_prefix("x"), model=m), "knows none.*'xa'"),
        (lambda m, t: lcrjax.impute(t, model=m, start=0), "start is for data without dates"),
        (lambda m, t: lcrjax.impute(t, start=0), "Pass one as model"),
        (lambda m, t: lcrjax.impute(t, model=m, tune=True), "learns nothing"),
        (lambda m, t: lcrjax.impute(t, model=m, period=12), "keeps its period"),
        (lambda m, t: lcrjax.fill(m, t), "fill takes arrays"),
        (lambda m, t: lcrjax.fill(m, t.to_numpy()), "has 6 series.*time last"),
        (lambda m, t: lcrjax.fill(m, t.to_numpy().T, start=1.5), "whole number"),
        (lambda m, t: lcrjax.update(t, m), "result of lcrjax.fit"),
        (lambda m, t: lcrjax.fit(t, groups=[0, 1]), "each of the 6 series"),
        (lambda m, t: lcrjax.fit(t, params={"flip": True}), "no keyword 'flip'"),
        (lambda m, t: jax.jit(lambda y: lcrjax.fit(y, tune=True))(t.to_numpy()), "concrete data"),
    ],
)
def test_a_mistake_names_its_cause(model, monday, call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(model, monday)


def test_a_table_in_another_time_zone_is_refused(table):
    model = lcrjax.fit(table[:PAST].tz_localize("Europe/Berlin"))
    with pytest.raises(ValueError, match=r"tz_convert.*--timezone Europe/Berlin"):
        lcrjax.impute(table[PAST:].tz_localize("UTC"), model=model)


def test_a_long_table_finds_the_series_of_a_wide_one(model, monday):
    long = monday.rename_axis("time").reset_index().melt("time", var_name="site").dropna()
    filled = lcrjax.impute(long, model=model).filled.pivot(index="time", columns="site")
    np.testing.assert_array_equal(filled, lcrjax.impute(monday, model=model).filled)


def test_a_meter_far_from_zero_keeps_its_digits_without_x64(table, monday, model):
    far = lcrjax.fit(table[:PAST] + 1e12)
    expected = lcrjax.impute(monday, model=model).filled
    np.testing.assert_allclose(
        lcrjax.impute(monday + 1e12, model=far).filled - 1e12, expected, atol=2
    )


def test_months_are_placed_by_the_calendar():
    months = pd.date_range("2000-01-01", periods=244, freq="MS")
    sales = pd.Series(100.0 + 10 * months.month, months)
    filled = lcrjax.impute(sales[242:] * np.nan, model=lcrjax.fit(sales[:240])).filled
    np.testing.assert_allclose(filled, [130, 140], atol=1)


def test_a_holiday_in_the_context_is_not_carried_into_a_forecast(model, table):
    holiday = table[PAST - 24 : PAST].set_axis(table.index[PAST : PAST + 24])
    tuesday = table[PAST + 24 : PAST + 48]
    filled = lcrjax.impute(tuesday * np.nan, model=lcrjax.update(model, holiday)).filled
    usual = lcrjax.impute(tuesday * np.nan, model=model).filled
    close(filled, usual, 0.06)


def test_fill_trusts_each_reading_as_far_as_its_weight_says(model, counts):
    truth = counts[:, PAST:]
    y, weights, wrong = truth.copy(), np.ones(truth.shape), np.s_[1:3, 30:45]
    y[0, 30:45], y[wrong] = np.nan, 3 * y[wrong]

    def error(weight):
        x = lcrjax.fill(model, y, weights=jax.numpy.asarray(weights).at[wrong].set(weight))
        return lcrjax.rmse(truth, x, np.isnan(y))

    assert error(1e-5) < 0.5 * error(1.0)
    assert float(error(1e-7)) == pytest.approx(float(error(0.0)), rel=0.02)
    assert jax.grad(error)(1e-2) > 0
    np.testing.assert_array_equal(lcrjax.fill(model, y, weights=0.5)[wrong], y[wrong])


def test_a_gradient_passes_through_a_batch_of_adaptive_solves(waves):
    y = waves(2, 3, 14)[1]

    def gaps(y):
        return jnp.where(jnp.isnan(y), lcrjax.adaptive(y).x, 0).sum()

    together, alone = jax.grad(lambda y: jax.vmap(gaps)(y).sum())(y), jax.grad(gaps)(y[1])
    assert abs(alone).sum() > 1
    np.testing.assert_allclose(together[1], alone, atol=2e-3)


def test_a_model_holds_code_for_donors_only_once_a_series_needs_them(model, monday):
    def size(model):
        y = np.ones((len(model.kinds.signed), 24), np.float32)
        return len(jax.jit(lcrjax.fill).lower(model, y).as_text())

    grown = lcrjax.update(model, monday.assign(new=2 * monday["c"]))
    assert size(model) < 0.9 * size(grown)
    tuesday = monday.shift(1, "D")
    filled = lcrjax.impute(tuesday.assign(new=np.nan), model=grown).filled
    close(filled["new"], 2 * tuesday["c"], 0.1)


def test_updates_learn_which_series_have_become_partners():
    rng, steps = np.random.default_rng(0), 24 * 45
    noise = rng.normal(size=(4, steps))
    noise[1, 24 * 14 :] = noise[0, 24 * 14 :]
    truth = 100 + 20 * np.sin(np.arange(steps) * np.pi / 12) + 3 * noise
    today = truth[:, -24:].copy()
    today[1, ::2] = np.nan

    def error(model):
        return np.std((lcrjax.impute(today, model=model).filled - truth[:, -24:])[1, ::2])

    model = lcrjax.fit(truth[:, : 24 * 14], period=24, calibrate=False)
    assert error(model) > 2
    for day in range(14, 44):
        model = lcrjax.update(model, truth[:, 24 * day : 24 * (day + 1)])
    assert error(model) < 1.6
