"""pandas in, the same kind out."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import lcrjax
from lcrjax import Flag
from lcrjax.evaluation.baselines import linear


def impute(data, **options):
    """Fill by straight lines, so that every expected value can be written down."""
    return lcrjax.impute(data, model=lambda y: SimpleNamespace(x=linear(y)), **options)


def hours(count, start="2024-01-01", **options):
    return pd.date_range(start, periods=count, freq="h", **options)


def test_a_wide_frame_gets_the_fills_of_its_array(bank):
    frame = pd.DataFrame(bank[1].T, hours(240, tz="Asia/Tokyo", name="when"), list("fedcba"))
    before, result = frame.copy(), lcrjax.impute(frame)
    expected = pd.DataFrame(lcrjax.impute(bank[1]).filled.T, frame.index, frame.columns)
    pd.testing.assert_frame_equal(result.filled, expected)
    pd.testing.assert_frame_equal(frame, before)
    assert list(result.summary.index) == list(lcrjax.evaluate(frame).by_series.index) == [*"fedcba"]


def test_absent_unsorted_repeated_and_drifting_rows():
    minutes = [0, 10, 5, 5, 21, 25, 25, 30, 35]
    times = pd.Timestamp("2024-01-01") + pd.to_timedelta(minutes, "min")
    result = impute(pd.Series([0.1, 2.5, 1.1, 1.1, 4.5, 5.0, 6.0, 7.0, 8.0], times, name="speed"))
    assert result.filled.name == "speed"
    assert result.filled.index.minute.tolist() == list(range(0, 40, 5))
    assert result.filled.tolist() == [0.1, 1.1, 2.5, 3.5, 4.5, 5.5, 7.0, 8.0]
    assert result.flags.tolist() == [0, Flag.MERGED, 0, Flag.FILLED, 0, Flag.MERGED, 0, 0]
    counts = ("rows_added", "rows_merged", "conflicts", "rows_moved", "rows_unsorted")
    assert [result.layout[key] for key in counts] == [1, 2, 1, 1, 1]


def test_a_long_frame_stays_long():
    frame = pd.DataFrame(
        {"station": [7] * 5 + [9] * 5, "time": [*hours(5)] * 2, "flow": np.arange(10) * 2}
    )
    result = impute(frame.drop([2, 5]))
    pd.testing.assert_frame_equal(result.filled, frame.replace({"flow": {10: 12}}))
    assert result.flags["flow"][[2, 5]].tolist() == [Flag.FILLED, Flag.EXTRAPOLATED]
    indexed = frame.set_index(["station", "time"])["flow"]
    pd.testing.assert_series_equal(impute(indexed.drop(indexed.index[2])).filled, indexed)


def test_only_measurements_are_filled_and_nullable_types_stay():
    frame = pd.DataFrame(
        {
            "No": [1, 2, 3, 4],
            "count": pd.array([1, None, None, 5], "Int32"),
            "speed": pd.array([1.5, None, 2.5, 3.0], "Float64"),
            "quality": [1.0, np.nan, 1.0, 1.0],
            "note": ["a", None, "b", "c"],
        },
        hours(4),
    )
    result = impute(frame)
    expected = frame.assign(
        count=pd.array([1, 2, 4, 5], "Int32"), speed=pd.array([1.5, 2.0, 2.5, 3.0], "Float64")
    )
    pd.testing.assert_frame_equal(result.filled, expected)
    roles = [result.layout["roles"][name] for name in frame]
    assert roles == ["row number", "value", "value", "quality", "text"]


@pytest.mark.parametrize("freq", ["MS", "ME", "QS", "YS", "W", "D", "250ms"])
def test_calendar_steps(freq):
    whole = pd.Series(np.arange(14.0), pd.date_range("2019-12-01", periods=14, freq=freq))
    filled = impute(whole.drop(whole.index[[2, 3, 9]])).filled
    pd.testing.assert_series_equal(filled, whole, check_freq=False)


@pytest.mark.parametrize("start", ["2024-03-30 22:00", "2024-10-26 22:00"])
@pytest.mark.parametrize("form", ["aware", "local", "offsets"])
def test_summer_time_in_both_directions(start, form):
    times = hours(10, start, tz="Europe/Berlin")
    written = {"aware": times, "local": times.tz_localize(None), "offsets": times.map(str)}[form]
    frame = pd.DataFrame({"time": written, "flow": np.arange(10.0) * 3}).drop(7)
    filled = impute(frame, timezone="Europe/Berlin" if form == "local" else None).filled
    assert [pd.Timestamp(t).isoformat() for t in filled["time"]] == [t.isoformat() for t in times]
    assert filled["flow"].tolist() == list(range(0, 30, 3))


@pytest.mark.parametrize("limit", ["2h", pd.Timedelta(minutes=150), 2])
def test_max_gap_as_a_duration(limit):
    values = pd.Series([1, None, None, 4, None, None, None, 8], hours(8))
    assert impute(values, max_gap=limit).filled.isna().tolist() == [0, 0, 0, 0, 1, 1, 1, 0]


def test_low_quality_becomes_a_gap():
    frame = pd.DataFrame({"speed": [10, 99, 30, 40], "good": [100, 20, 100, 100]}, hours(4))
    assert impute(frame, quality="good", min_quality=50).filled["speed"].tolist()[1] == 20


def test_errors_name_the_row_and_the_keyword():
    frame = pd.DataFrame({"time": hours(4), "speed": [1.0, 2.0, np.inf, 4.0]})
    with pytest.raises(ValueError, match=r"row 2, column 'speed'.*missing='inf'"):
        impute(frame)
    with pytest.raises(ValueError, match=r"values= names 'sped'.*nearest are 'speed'"):
        impute(frame, values="sped")


@pytest.mark.filterwarnings("error::pandas.errors.PerformanceWarning")
def test_a_frame_joined_from_many_series_is_read_without_a_warning():
    times = pd.date_range("2024", periods=48, freq="h")
    rows = lcrjax.datasets.simulate(120, 48)[1]
    frame = pd.concat([pd.Series(row, times, name=i) for i, row in enumerate(rows)], axis=1)
    filled = lcrjax.impute(frame).filled
    pd.testing.assert_frame_equal(filled.where(frame.notna()), frame)
