"""Night after night: dead detectors, changes of level, bad nights, and people who overrule it."""

import chex
import jax
import numpy as np
import pandas as pd
import pytest

import lcrjax
from lcrjax import Flag
from lcrjax.model.state.parts import blank
from lcrjax.model.terms.steps import Steps

PAST = 28


@pytest.fixture(scope="module")
def truth(counts):
    times = pd.date_range("2024-01-01", periods=2 * counts.shape[1], freq="h")
    noise = np.random.default_rng(1).normal(1, 0.02, (6, len(times)))
    return pd.DataFrame((np.tile(counts, 2) * noise).round().T, times, list("abcdef"))


@pytest.fixture(scope="module")
def first(truth):
    return lcrjax.fit(truth[: 24 * PAST], screen=True)


def day(table, night):
    return table[24 * (PAST + night) : 24 * (PAST + night + 1)]


def replay(model, y, count, **keywords):
    results = []
    for night in range(count):
        results.append(lcrjax.impute(day(y, night), model=model, screen=True, **keywords))
        model = lcrjax.update(model, day(y, night), screen=True, **keywords)
    return model, results


def forecast(model, truth, night, **keywords):
    """Return each series' forecast of a day, as a share of the truth."""
    today = day(truth, night)
    return lcrjax.impute(today * np.nan, model=model, **keywords).filled.sum() / today.sum()


@pytest.fixture(scope="module")
def story(truth, first):
    """From the second night a is dead and b stuck for 18 nights, and c is halved for good."""
    real, start = truth.copy(), 24 * (PAST + 1)
    real.iloc[start:, 2] = (real.iloc[start:, 2] / 2).round()
    y = real.copy()
    y.iloc[start : start + 18 * 24, :2] = [0, 312]
    return real, y, *replay(first, y, 21)


def test_a_dead_loop_stays_dead_until_it_counts_again(story):
    real, _, model, results = story
    shares = np.array([(r.flags == Flag.REJECTED).mean()[["a", "b"]] for r in results])
    assert (shares[1:19] > 0.9).all()
    assert not shares[19:].any()
    sums = [
        r.filled.sum()[["a", "b"]] / day(real, n).sum()[["a", "b"]] for n, r in enumerate(results)
    ]
    np.testing.assert_allclose(sums, 1, atol=0.1)
    health = results[15].health
    assert health["status"][["a", "b", "d"]].tolist() == ["dead", "stuck", "working"]
    assert health["since"]["a"].date() == day(real, 1).index[0].date()
    np.testing.assert_allclose(forecast(model, real, 21), 1, atol=0.1)


def test_a_lasting_change_is_reported_once_as_a_batch_run_reports_it(story):
    _, y, _, results = story
    (told,) = pd.concat(r.changes for r in results).itertuples()
    assert (told.series, told.start) == ("c", day(y, 1).index[0])
    assert told.factor == pytest.approx(0.5, rel=0.07)
    assert told.revise_until == day(y, 9).index[-1]
    assert not any((r.flags["c"] == Flag.REJECTED).any() for r in results[10:])
    batch = lcrjax.impute(y[: 24 * (PAST + 21)], screen=True)
    assert batch.changes[["series", "start"]].to_numpy().tolist() == [["c", told.start]]
    nightly = pd.concat(r.flags == Flag.REJECTED for r in results[10:])
    assert (nightly == (batch.flags == Flag.REJECTED).loc[nightly.index]).mean(axis=None) > 0.995
    np.testing.assert_allclose(forecast(batch.model, story[0], 21), 1, atol=0.1)


def test_an_interval_reaches_to_a_level_that_is_in_doubt(story, first):
    real, y, *_ = story
    model, today = replay(first, y, 4)[0], day(real, 4)
    totals = lcrjax.impute(today.assign(c=np.nan), model=model).totals("1D").set_index("series")
    assert totals["lower"]["c"] < 1.1 * today["c"].sum() < 0.7 * totals["upper"]["c"]


def test_a_small_step_is_a_change_and_a_creep_of_that_size_is_not():
    days, level = np.arange(56), blank(Steps, np.float32, row=2)
    departures = np.array([0.12 * (days >= 30), 0.12 * np.clip((days - 20) / 16, 0, 1)], np.float32)
    after, _ = level.follow(np.exp(departures), 1 + 0 * departures, np.int32(0), 24, len(days))
    assert after.factors.sum(1) == pytest.approx([0.12, 0], abs=0.01)


def test_a_change_in_all_series_is_followed_under_jit(truth, first):
    lower = 0.6 * truth.to_numpy().T[:, 24 * PAST : 24 * (PAST + 12)]
    nights = lower.reshape(6, 12, 24).swapaxes(0, 1)
    model = jax.lax.scan(lambda m, y: (lcrjax.update(m, y), None), first, nights)[0]
    chex.assert_trees_all_equal_shapes_and_dtypes(model, first)
    np.testing.assert_allclose(
        forecast(model, truth, 12), 0.6 * forecast(first, truth, 12), rtol=0.06
    )


@pytest.mark.parametrize("factor", [0, 4, 1000])
@pytest.mark.parametrize("screen", [False, True])
def test_an_absurd_night_is_warned_of_and_teaches_nothing(truth, first, factor, screen):
    bad = factor * day(truth, 0)
    result = lcrjax.impute(bad, model=first, screen=screen)
    assert any(f"night is doubtful. From {bad.index[0]:%Y-%m-%d}" in w for w in result.warnings)
    assert not screen or abs(result.filled.sum() / day(truth, 0).sum() - 1).max() < 0.15
    model = lcrjax.update(first, bad, screen=screen)
    np.testing.assert_allclose(forecast(model, truth, 7), forecast(first, truth, 7), rtol=0.02)
    assert lcrjax.impute(day(truth, 1), model=model, screen=True).rejected.empty


def test_a_wrong_date_blocks_nothing_and_a_pause_ends(truth, first):
    def later(night, weeks):
        return day(truth, night).shift(7 * weeks, "D")

    with pytest.warns(UserWarning, match="364 days after"):
        waiting = lcrjax.update(first, later(0, 52))
    assert waiting.steps == first.steps
    assert lcrjax.update(waiting, day(truth, 0)).steps == first.steps + 24
    assert lcrjax.update(waiting, later(1, 52)).steps == first.steps + 24 * 366
    paused = lcrjax.update(first, later(0, 4))
    assert paused.steps == first.steps + 24 * 29
    assert lcrjax.update(paused, day(truth, 0)).steps == first.steps + 24


def test_kept_readings_stay_until_further_notice(truth, first):
    closed = truth.assign(a=0)
    keep = pd.DataFrame({"series": ["a"], "start": [day(truth, 1).index[0]], "end": [None]})
    results = replay(first, closed, 3, keep=keep)[1]
    assert [r.filled["a"].any() for r in results] == [True, False, False]


def test_a_span_that_is_rejected_afterwards_leaves_the_model(truth, first):
    high = truth.assign(a=(1.15 * truth["a"]).round())
    model = lcrjax.update(first, high[24 * PAST : 24 * (PAST + 5)])
    span = {"series": ["a"], "start": [day(truth, 0).index[0]], "end": [day(truth, 4).index[-1]]}
    mended = lcrjax.update(model, day(truth, 5), reject=pd.DataFrame(span))
    clean = lcrjax.update(first, truth[24 * PAST : 24 * (PAST + 6)])
    spoiled = lcrjax.update(model, day(truth, 5))
    before, after = (
        abs(forecast(m, truth, 8) - forecast(clean, truth, 8))["a"] for m in (spoiled, mended)
    )
    assert after < 0.4 * before
    assert not mended.context.seen[0, 24:-24].any()


def test_a_change_that_is_rejected_afterwards_is_undone(story, truth):
    span = pd.DataFrame({"series": ["c"], "start": [day(truth, 1).index[0]], "end": [None]})
    assert forecast(story[2], truth, 21, reject=span)["c"] == pytest.approx(1, abs=0.1)


def test_a_history_follows_its_new_name(truth, first):
    today, names = day(truth, 0).assign(a=np.nan), {"a": "new"}
    expected = lcrjax.impute(today, model=first).filled.rename(columns=names)
    model = lcrjax.update(first, day(truth, -1).rename(columns=names), rename=names)
    whole = pd.concat([truth[:336], truth[336 : 24 * PAST].rename(columns=names)])
    for own, said in (
        (first, names),
        (model, names),
        (model, None),
        (lcrjax.fit(whole, rename=names), None),
    ):
        filled = lcrjax.impute(today.rename(columns=names), model=own, rename=said).filled
        np.testing.assert_allclose(filled["new"], expected["new"], rtol=0.05, atol=3)
    with pytest.raises(ValueError, match="rename names 'z'"):
        lcrjax.impute(today, model=first, rename={"z": "y"})


@pytest.mark.parametrize(
    ("start", "steps", "every", "covered"),
    [
        ("2024-03-31", 9, "1D", [9 / 23]),
        ("2024-03-30 18:00", 30, "1D", [1 / 4, 1, 1 / 24]),
        ("2024-02-10", 24, "1month", [1 / 29]),
        ("2024-02-10", 30, 24, [1, 1 / 4]),
    ],
)
def test_totals_say_what_they_cover(start, steps, every, covered):
    times = pd.date_range(start, periods=steps, freq="h", tz="Europe/Berlin")
    totals = lcrjax.impute(pd.Series(np.arange(steps) % 3.0, times)).totals(every)
    np.testing.assert_allclose(totals["covered"], covered)


def test_a_constant_table_stays_and_an_empty_one_is_warned_of(truth, first):
    flat = truth[:96] * 0 + 5
    pd.testing.assert_frame_equal(lcrjax.impute(flat, screen=True).filled, flat)
    assert lcrjax.impute(flat * np.nan).warnings[-1] == "The data has no reading at all."
    assert not any("size" in w for w in lcrjax.impute(day(truth, 0)[:1], model=first).warnings)


def test_a_stuck_loop_that_then_dies_is_rejected_and_drags_no_fill_down(story, truth, first):
    model = replay(first, story[1], 10)[0]
    result = lcrjax.impute(0 * day(truth, 10), model=model, screen=True)
    assert (result.flags == Flag.REJECTED).all(axis=None)
    shares = result.filled.sum() / day(truth, 10).sum()
    np.testing.assert_allclose(shares.drop("c"), 1, atol=0.2)


def test_a_doubled_night_is_found_in_a_series_that_has_drifted_from_its_calendar(truth, first):
    y = truth.copy()
    y.iloc[24 * PAST :, 0] = (1.25 * y.iloc[24 * PAST :, 0]).round()
    model, today = replay(first, y, 7)[0], day(y, 7) * [2, 1, 1, 1, 1, 1]
    rejected = (lcrjax.impute(today, model=model, screen=True).flags == Flag.REJECTED).mean()
    assert rejected["a"] > 0.8
    assert not rejected.drop("a").any()
