"""Each library's data comes back as the same kind, with the fills that pandas gets."""

import holidays
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator

import lcrjax
from lcrjax.sklearn import LCRImputer


@pytest.fixture(scope="module")
def frame(bank):
    times = pd.date_range("2024-01-01", periods=240, freq="h", name="time")
    return pd.DataFrame(bank[1].T, times, list("abcdef"))


@pytest.fixture(scope="module")
def result(frame):
    return lcrjax.impute(frame)


def test_polars_and_arrow(frame, result):
    given = pl.from_pandas(frame.reset_index()).with_columns(
        kind=pl.lit("loop", pl.Enum(["loop"])), trip_id=pl.int_range(240) + 2**60
    )
    filled = lcrjax.impute(given).filled
    assert filled.schema == given.schema
    assert filled["trip_id"].equals(given["trip_id"])
    np.testing.assert_array_equal(filled.select(*"abcdef"), result.filled)
    table = pa.Table.from_pandas(frame.reset_index())
    assert lcrjax.impute(table).filled.equals(pa.Table.from_pandas(result.filled.reset_index()))


def test_xarray(frame, result):
    given = xr.DataArray(frame, dims=("time", "sensor"), attrs={"units": "km/h"}).T
    found = lcrjax.impute(given)
    xr.testing.assert_identical(found.filled, given.copy(data=result.filled.T))
    np.testing.assert_array_equal(found.flags, result.flags.T)
    data = xr.Dataset({"speed": given[:4], "other": given[5].drop_vars("sensor"), "lanes": 3})
    filled = lcrjax.impute(data.drop_isel(time=50)).filled
    assert (filled.sizes, filled["lanes"]) == (data.sizes, 3)
    assert abs(filled["speed"] - found.filled[:4]).mean() < 0.2


def test_dask_is_filled_lazily(frame, result):
    given = xr.DataArray(frame, dims=("time", "sensor"))
    lazy = lcrjax.impute(given.chunk(time=80), model=result.model, max_gap="12h")
    whole = lcrjax.impute(given, model=result.model, max_gap="12h")
    assert lazy.filled.chunks[0] == (80, 80, 80)
    xr.testing.assert_allclose(lazy.filled.compute(), whole.filled, atol=0.5)
    np.testing.assert_array_equal(lazy.flags, whole.flags)
    plain = lcrjax.impute(given.chunk(time=80).data.T, model=result.model, start=0).filled
    np.testing.assert_allclose(plain.compute(), result.filled.T, atol=1.0)


@pytest.mark.parametrize(
    "change",
    [
        lambda f: f[::-1],
        lambda f: f.asfreq(pd.DateOffset(hours=1)),
        lambda f: f.reset_index().convert_dtypes(dtype_backend="pyarrow").assign(note=None),
    ],
)
def test_kinds_of_pandas(frame, result, change):
    filled = lcrjax.impute(change(frame)).filled[list("abcdef")].astype(float)
    np.testing.assert_allclose(filled, result.filled, atol=0.02)


@pytest.mark.parametrize("freq", ["B", "BME", "SMS", "250ns", "1500ns", "s"])
def test_any_step_keeps_its_index(freq):
    index = pd.date_range(
        "2024-01-01 00:00:00.000000007" if "s" in freq else "2024", None, 20, freq
    )
    filled = lcrjax.impute(pd.Series([1.5, None, 2.5, 1.0] * 5, index)).filled
    assert list(filled.index) == list(index)
    assert filled.notna().all()


def test_labels_never_pass_unseen(frame):
    with pytest.raises(TypeError, match="LazyFrame, whose axes"):
        lcrjax.impute(pl.from_pandas(frame).lazy())
    with pytest.warns(UserWarning, match="takes time last"):
        lcrjax.circnnm(frame, iterations=1)


def test_a_pipeline(frame, result, bank):
    np.testing.assert_allclose(LCRImputer().fit_transform(frame), result.filled, atol=1e-4)
    pipeline = make_pipeline(LCRImputer(period=24), Ridge()).fit(bank[1].T[:200], bank[0][0, :200])
    assert pipeline.score(bank[1].T[200:], bank[0][0, 200:]) > 0.95


def test_scikit_learns_own_checks():
    ordered = ("check_methods_sample_order_invariance", "check_methods_subset_invariance")
    excused = dict.fromkeys(ordered, "rows are steps in time")
    results = check_estimator(LCRImputer(), expected_failed_checks=excused, on_skip=None)
    assert sum(check["status"] == "passed" for check in results) > 35


def test_polars_dates_beside_times_and_long_integers(frame, result):
    kept = frame.drop(frame.index[9])
    given = pl.from_pandas(kept.assign(date=kept.index.date, clock=kept.index.time)).with_columns(
        trip_id=pl.lit(2**100, pl.Int128), cars=pl.int_range(239).cast(pl.Int128) % 7
    )
    filled = lcrjax.impute(given).filled
    assert filled.schema == given.schema
    assert filled["clock"].to_list() == list(frame.index.time)
    assert filled["trip_id"].to_list() == [2**100] * 240
    assert filled.null_count().sum_horizontal().item() == 0


def test_ids_in_a_view_of_strings(frame, result):
    long = frame.melt(var_name="sensor", ignore_index=False).reset_index().dropna()
    given = pa.table({**long, "sensor": pa.array(long["sensor"].tolist(), pa.string_view())})
    filled = lcrjax.impute(given).filled
    assert filled.schema.types == given.schema.types
    np.testing.assert_allclose(
        filled["value"].to_numpy().reshape(6, -1).T, result.filled, atol=0.02
    )


def test_xarray_keeps_a_time_zone(frame):
    given = frame.tz_localize("Asia/Tokyo").to_xarray()
    result = lcrjax.impute(given.drop_isel(time=9))
    assert result.filled.indexes["time"].equals(given.indexes["time"])
    assert str(result.filled.indexes["time"].tz) == "Asia/Tokyo"
    lazy = lcrjax.impute(given.chunk(time=120), model=result.model, max_gap="40h").filled.compute()
    assert abs(lazy - result.filled).to_dataarray().mean() < 0.1


def test_a_transformer_keeps_its_step_and_knows_bounds_by_name(frame, result):
    imputer = LCRImputer().fit(frame)
    assert abs(imputer.transform(frame[::2]) - result.filled[::2]).mean(axis=None) < 0.3
    with pytest.raises(ValueError, match="steps of 15 min"):
        imputer.transform(frame.asfreq("15min"))
    plain = frame.reset_index(drop=True)
    fills = LCRImputer(bounds={"b": (49, 51)}).fit_transform(plain)[:, 1][plain["b"].isna()]
    assert (fills.min(), fills.max()) == (49, 51)


def test_a_calendar_object_keeps_all_its_dates(table):
    def dates(calendar):
        model = lcrjax.fit(table[:240], holidays=calendar, calibrate=False)
        return set(model.labels.holidays)

    own = holidays.country_holidays("DE", subdiv="BY", categories=("public", "catholic"))
    own.append("2024-01-09")
    assert {"2024-01-09", "2024-08-15", "2031-12-25"} <= dates(own)
    assert own.years == {2024}
    assert "2024-01-15" in dates(holidays.NYSE())
    assert {"2024-07-14", "2024-10-03"} <= dates(holidays.DE() + holidays.FR())


@pytest.mark.parametrize(("code", "day"), [("DE-Augsburg", "2024-08-08"), ("se", "2024-06-06")])
def test_a_region_in_any_case_and_no_sundays(table, code, day):
    times = pd.date_range(pd.Timestamp(day) - pd.Timedelta(days=8), periods=288, freq="h")
    y = table[:288].set_axis(times).copy()
    y[np.isin(np.arange(288) // 24, (5, 8, 11))] = np.nan
    ours, listed, plain = (lcrjax.impute(y, holidays=days).filled for days in (code, [day], None))
    pd.testing.assert_frame_equal(ours, listed)
    assert not ours.equals(plain)
