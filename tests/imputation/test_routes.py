"""Every feature gives the same numbers by every route. What fit was told is not said again."""

from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
from click.testing import CliRunner

import lcrjax
from lcrjax.command.interface import main

HOLIDAY, KEY = "2024-01-10", jax.random.key(3)


class Feature(NamedTuple):
    """A table, the keywords and options that it needs, and what its fill must then show."""

    y: pd.DataFrame
    keywords: dict
    options: str
    holds: object


@pytest.fixture(scope="module")
def features(table):
    rng, truth = np.random.default_rng(0), table[:504].iloc[:, :4].rename_axis("time")

    def gappy(t):
        hidden = (rng.random((42, t.shape[1])) < 0.15).repeat(12, 0)
        return t.mask(hidden | (rng.random(t.shape) < 0.05))

    y, rain = gappy(truth), rng.exponential(size=504).round(2)
    wind = np.round(40 * np.sin(np.arange(504) / 24 * 2 * np.pi) + rng.normal(0, 3, 504)) % 360
    wet, lost, faulty = truth.div(1 + rain, axis=0).round(), y.copy(), y.copy()
    lost.loc[HOLIDAY], faulty.loc["2024-01-16", "c"] = np.nan, 9999
    dry = gappy(wet)
    dry.iloc[200:260] = np.nan
    return {
        "bounds": Feature(
            y,
            {"bounds": (60, 500)},
            "--min 60 --max 500",
            lambda x: set(np.percentile(x.to_numpy()[y.isna()], [0, 100])) == {60, 500},
        ),
        "sums": Feature(
            gappy(truth.assign(all=truth["a"] + truth["b"])),
            {"sums": {"all": ["a", "b"]}},
            "--sum all=a+b",
            lambda x: np.allclose(x["all"], x["a"] + x["b"], atol=0.01),
        ),
        "angles": Feature(
            gappy(truth.assign(wind=wind)),
            {"angles": "wind"},
            "--angles wind",
            lambda x: abs((x["wind"] - wind + 180) % 360 - 180).max() < 20,
        ),
        "meter": Feature(
            gappy(truth.assign(kwh=truth["a"].cumsum())),
            {},
            "",
            lambda x: x["kwh"].is_monotonic_increasing,
        ),
        "holidays": Feature(
            lost,
            {"holidays": [HOLIDAY]},
            "--holidays days.txt",
            lambda x: x.loc[HOLIDAY].sum().sum() < 0.75 * truth.loc[HOLIDAY].sum().sum(),
        ),
        "covariates": Feature(
            dry.assign(rain=rain),
            {"covariates": "rain"},
            "--covariates rain",
            lambda x: abs(x[list(wet)] - wet)[200:260].mean(axis=None) < 0.2 * wet.mean(axis=None),
        ),
        "missing": Feature(
            y.fillna(-1), {"missing": -1}, "--missing -1", lambda x: x.min().min() >= 0
        ),
        "graph": Feature(
            y.assign(b=np.nan),
            {"graph": [("a", "b"), ("b", "c")]},
            "--graph graph.csv",
            lambda x: x["b"].corr(truth["b"]) > 0.95,
        ),
        "screen": Feature(faulty, {"screen": True}, "--screen", lambda x: x["c"].max() < 9999),
    }


def command(line):
    done = CliRunner().invoke(main, line.split(), catch_exceptions=False)
    assert done.exit_code == 0, done.stderr
    return pd.read_csv("out.csv", index_col=0, parse_dates=True) if "out.csv" in line else None


def saved(f):
    lcrjax.save_model(lcrjax.fit(f.y, **f.keywords), "python.lcr")
    return lcrjax.load_model("python.lcr")


def again(f, model, y=None):
    return lcrjax.impute(f.y if y is None else y, model=model, screen="screen" in f.keywords)


def by_the_command_saved(f):
    command(f"fit in.csv {f.options} -o m.lcr")
    return command(
        "impute in.csv --model m.lcr -o out.csv" + " --screen" * ("screen" in f.keywords)
    )


def from_the_command(f):
    command(f"fit in.csv {f.options} -o m.lcr")
    return again(f, lcrjax.load_model("m.lcr")).filled


def to_the_command(f):
    saved(f)
    return command(
        "impute in.csv --model python.lcr -o out.csv" + " --screen" * ("screen" in f.keywords)
    )


def under_jit(f):
    model, y = saved(f), f.y.drop(columns="rain", errors="ignore")
    if "screen" in f.keywords:
        y = y.mask(again(f, model).flags == lcrjax.Flag.REJECTED)
    more = {"holidays": y.index.normalize() == HOLIDAY} if "holidays" in f.keywords else {}
    more |= {"covariates": f.y["rain"].to_numpy()} if "rain" in f.y else {}
    x = jax.jit(lambda m, a, more: lcrjax.fill(m, a, start=0, **more))(model, y.to_numpy().T, more)
    return f.y.assign(**dict(zip(y, np.asarray(x), strict=True)))


ROUTES = {
    "fitted": lambda f: again(f, lcrjax.fit(f.y, **f.keywords)).filled,
    "saved, reordered": lambda f: again(f, saved(f), f.y.iloc[:, ::-1]).filled,
    "the result's model": lambda f: again(f, lcrjax.impute(f.y, **f.keywords).model).filled,
    "polars": lambda f: (
        lcrjax.impute(pl.from_pandas(f.y.reset_index()), **f.keywords)
        .filled.to_pandas()
        .set_index("time")
    ),
    "xarray": lambda f: lcrjax.impute(f.y.to_xarray(), **f.keywords).filled.to_dataframe(),
    "dask": lambda f: again(f, saved(f), f.y.to_xarray().chunk()).filled.compute().to_dataframe(),
    "command": lambda f: command(f"impute in.csv {f.options} -o out.csv"),
    "command, saved": by_the_command_saved,
    "from the command": from_the_command,
    "to the command": to_the_command,
    "jit": under_jit,
}
NAMES = [
    "bounds",
    "sums",
    "angles",
    "meter",
    "holidays",
    "covariates",
    "missing",
    "graph",
    "screen",
]


@pytest.fixture(autouse=True)
def _files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("days.txt").write_text(f"{HOLIDAY}\n")
    Path("graph.csv").write_text("a,b\nb,c\n")


@pytest.mark.parametrize("name", NAMES)
def test_a_feature_gives_one_fill_by_every_route(features, name):
    f = features[name]
    f.y.to_csv("in.csv")
    expected = lcrjax.impute(f.y, **f.keywords).filled
    assert f.holds(expected)
    for route, fill in ROUTES.items():
        x = fill(f)[list(f.y)]
        apart = abs(x.to_numpy(float) - expected.to_numpy())
        assert f.holds(x), route
        # An array's fills are not rounded, so an angle may lie on the other side of north.
        assert np.minimum(apart, abs(360 - apart)).max() <= (2 if route == "jit" else 1), route


@pytest.mark.parametrize("name", NAMES)
def test_other_routes_give_the_intervals_draws_and_totals_of_the_one_call(features, name):
    f = features[name]
    one = lcrjax.impute(f.y, coverage=0.9, **f.keywords)
    two = lcrjax.impute(f.y, model=saved(f), coverage=0.9, screen="screen" in f.keywords)
    np.testing.assert_allclose([two.lower, two.upper], [one.lower, one.upper], atol=1)
    pd.testing.assert_frame_equal(two.totals("1D"), one.totals("1D"), atol=3)
    drawn = [result.draw(1, KEY)[0] for result in (one, two)]
    np.testing.assert_allclose(*drawn, atol=1)
    assert f.holds(drawn[0]) or name in ("angles", "covariates", "graph")
    f.y.to_csv("in.csv")
    table = command(f"impute in.csv {f.options} --coverage 0.9 -o out.csv")
    np.testing.assert_allclose(table["c_upper"], one.upper["c"], atol=1)


@pytest.mark.parametrize("name", ["bounds", "graph"])
def test_a_trace_gives_the_intervals_and_draws_of_the_one_call(features, name):
    f = features[name]
    one = lcrjax.impute(f.y, coverage=0.9, **f.keywords)

    @jax.jit
    def both(model, y):
        return *lcrjax.interval(model, y, start=0), lcrjax.draw(KEY, model, y, start=0)

    found = np.array(both(one.model, f.y.to_numpy().T)).mT
    np.testing.assert_allclose(found, [one.lower, one.upper, one.draw(1, KEY)[0]], atol=2)


@pytest.mark.parametrize("name", ["bounds", "sums", "missing", "holidays", "covariates", "meter"])
def test_a_traced_fit_honours_it_too(features, name):
    f = features[name]
    y, keywords = f.y.drop(columns="rain", errors="ignore"), dict(f.keywords)
    more = {"holidays": y.index.normalize() == HOLIDAY} if name == "holidays" else {}
    more |= {"covariates": f.y["rain"].to_numpy()} if name == "covariates" else {}
    keywords |= {"sums": {4: [0, 1]}} if name == "sums" else {}

    def whole(a, more):
        return lcrjax.fill(lcrjax.fit(a, period=24, **keywords | more), a, start=0, **more)

    x = pd.DataFrame(np.asarray(jax.jit(whole)(y.to_numpy().T, more)).T, y.index, y.columns)
    expected = lcrjax.impute(f.y, **f.keywords).filled[list(y)]
    assert f.holds(x)
    assert ((x - expected).std() < 0.03 * expected.std()).all()


def test_saying_it_again_overrides_the_model(features):
    y = features["sums"].y
    model = lcrjax.fit(y, bounds=(60, 900), sums={"all": ["a", "b"]}, params={"sharpness": 0.5})
    free = lcrjax.impute(y, model=model, bounds=(0, None), sums={}, params={"sharpness": 1.0})
    pd.testing.assert_frame_equal(free.filled, lcrjax.impute(y, bounds=(0, 900)).filled, atol=1)
    later = lcrjax.update(model, y, bounds={"c": (70, None)}, sums={})
    new = lcrjax.impute(y.assign(new=y["d"]), model=later).filled.where(y.assign(new=y["d"]).isna())
    assert new.min()[["c", "d", "new"]].tolist() == [70, 60, 60]


def test_positions_and_angles_may_be_said_to_a_model_that_lacks_them(features):
    f = features["graph"]
    late = lcrjax.impute(f.y, model=lcrjax.fit(f.y.iloc[:, ::-1]), **f.keywords).filled
    assert f.holds(late)
    f = features["angles"]
    model = lcrjax.update(lcrjax.fit(f.y[:336]), f.y[336:360], angles="wind")
    wind = lcrjax.impute(f.y[360:], model=model).filled["wind"]
    assert not wind.between(70, 290).any()


@pytest.mark.parametrize(
    "keywords",
    [
        {"screen": True},
        {"holidays": [HOLIDAY]},
        {"covariates": "rain"},
        {"missing": "n/a"},
        {"angles": "wind"},
        {"reject": pd.DataFrame({"series": [0], "start": [1], "end": [2]})},
    ],
)
def test_what_a_trace_cannot_honour_is_refused(counts, keywords):
    model, y = lcrjax.fit(counts[:, :168], period=24), counts[:, 168:192]
    calls = (
        lambda: jax.jit(lambda a: lcrjax.fit(a, period=24, **keywords))(y),
        lambda: jax.jit(lambda m: lcrjax.update(m, y, **keywords))(model),
    )
    for call in calls:
        with pytest.raises(TypeError, match=f"{next(iter(keywords))}.*concrete data"):
            call()
