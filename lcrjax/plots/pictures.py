"""Pictures of an imputation or an evaluation."""

from typing import TYPE_CHECKING, Any

import numpy as np

from lcrjax.core.runs import runs
from lcrjax.evaluation.scoring import Evaluation
from lcrjax.extras import require
from lcrjax.imputation.results import Cells, Flag, Imputation
from lcrjax.reporting.tables import label

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_BLUE, _ORANGE, _GREY, _GREEN, _PURPLE = "#0072b2", "#d55e00", "#999999", "#009e73", "#cc79a7"
_FLAG_COLOURS = ("#f0f0f0", "#56b4e9", _ORANGE, "#e69f00", "#444444", "#000000", _PURPLE, _GREEN)
_PANELS = {
    "overview": ("before", "after", "series"),
    "series": ("series",),
    "bank": ("before", "after"),
    "gaps": ("gaps",),
}
# A series shows at most this many steps, and a heat map about this many rows and columns.
_WINDOW, _PIXELS = 900, 2000


def plot(
    result: Imputation | Evaluation,
    kind: str | None = None,
    *,
    series: Any = None,
    steps: slice | None = None,
) -> "Figure":
    """Draw a result, and return the matplotlib figure. This needs the ``plot`` extra.

    Args:
        result: From ``impute`` or ``evaluate``. An evaluation shows the methods side by side.
        kind: ``"series"`` is one series with its observations, fills and interval; ``"bank"`` is
            heat maps before and after; ``"gaps"`` shows every cell's flag; ``"overview"`` is the
            first two. By default, the overview, or the series if there is only one.
        series: The label or position of the series. By default, one with many fills.
        steps: The steps of that series to show. By default, up to 900 around its longest fill;
            the title then says so.
    """
    pyplot = require("matplotlib.pyplot", "Plotting")
    if isinstance(result, Evaluation):
        figure, axes = pyplot.subplots(1, 3, figsize=(12, 3.8), layout="constrained")
        _comparison(axes, result)
        return figure
    if not isinstance(result, Imputation):
        raise TypeError(
            f"plot takes the result of impute or evaluate, got a {type(result).__name__}."
        )
    cells = result._cells
    kind = kind or ("series" if series is not None or len(cells.filled) == 1 else "overview")
    if kind not in _PANELS:
        raise ValueError(f"kind must be one of {', '.join(_PANELS)}, got {kind!r}.")
    row, panels = _row(cells, series), _PANELS[kind]
    size = (11, 1.6 + 2.3 * len(panels) + 2 * (kind == "gaps"))
    figure, axes = pyplot.subplots(len(panels), figsize=size, layout="constrained", squeeze=False)
    for panel, ax in zip(panels, axes[:, 0], strict=True):
        if panel == "series":
            _series(ax, cells, row, steps)
        else:
            _heat_map(ax, cells, panel)
    return figure


def _text(name: Any, most: int) -> str:
    """Shorten a name, and keep matplotlib from reading it as mathematics."""
    text = "".join(c if c.isprintable() else repr(c)[1:-1] for c in label(name))
    return (text if len(text) <= most else text[: most - 1] + "…").replace("$", r"\$")


def _row(cells: Cells, series: Any) -> int:
    names, counts = list(cells.names), cells.counts
    if series is None:
        return int(
            np.argmax(
                np.minimum(
                    counts["filled"] + counts["extrapolated"] / 2 + 2 * counts["rejected"],
                    counts["observed"] / 3,
                )
            )
        )
    if series in names:
        return names.index(series)
    if isinstance(series, int | np.integer) and -len(names) <= series < len(names):
        return int(series)
    raise ValueError(
        f"series={series!r} is not among the {len(names)} series, such as {names[0]!r}."
    )


def _time_axis(ax: "Axes", cells: Cells) -> np.ndarray:
    """Label the horizontal axis, and return each step's place on it."""
    if cells.times is None:
        ax.set_xlabel("step")
        return np.arange(cells.filled.shape[1])
    dates = require("matplotlib.dates", "Plotting")
    ax.xaxis.set_major_locator(locator := dates.AutoDateLocator(minticks=3))
    dated = cells.times[0].date().isoformat() != "1970-01-01"
    ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, show_offset=dated))
    return dates.date2num(cells.times.to_numpy())


def _series(ax: "Axes", cells: Cells, row: int, steps: slice | None) -> None:
    made = (cells.flags[row] > Flag.MERGED) & ~np.isnan(cells.filled[row])
    if steps is None:
        _, start, length = runs(made[None])
        centre = start[length.argmax()] + min(length.max(), _WINDOW // 2) // 2 if made.any() else 0
        first = max(min(centre - _WINDOW // 2, len(made) - _WINDOW), 0)
        steps = slice(first, first + _WINDOW)
    raw, title = np.full(len(made), np.nan), _text(cells.names[row], 50)
    for rejection in cells.rejections:
        if rejection.row == row % len(cells.filled):
            raw[rejection.steps] = rejection.values
    if len(made[steps]) < len(made):
        title += f"\nOnly {len(made[steps]):,} of its {len(made):,} steps are shown"
    t, values, made = _time_axis(ax, cells)[steps], cells.filled[row, steps], made[steps]
    near = made | np.append(made[1:], False) | np.append(False, made[:-1])
    if cells.lower is not None and cells.upper is not None:
        low, high = cells.lower[row, steps], cells.upper[row, steps]
        ax.fill_between(
            t, low, high, near.tolist(), color=_ORANGE, alpha=0.22, lw=0, label="interval"
        )
    ax.plot(t, np.where(made, np.nan, values), ".", color=_BLUE, ms=3, label="observed")
    ax.plot(t, np.where(near, values, np.nan), color=_ORANGE, lw=1.2, label="filled")
    if np.isfinite(raw := raw[steps]).any():
        if np.isfinite(values).any():  # a sentinel would flatten all else, so it goes on the edge
            low, high = np.nanmin(values), np.nanmax(values)
            raw = raw.clip(2 * low - high, 3 * high - 2 * low) if high > low else raw
        ax.plot(t, raw, "x", color="black", ms=4, mew=0.8, label="rejected")
    ax.set_title(title, loc="left")
    ax.legend(loc="lower right", bbox_to_anchor=(1, 0.98), ncols=4, columnspacing=1, frameon=False)
    ax.margins(x=0)


def _heat_map(ax: "Axes", cells: Cells, panel: str) -> None:
    colours = require("matplotlib.colors", "Plotting")
    count, t = len(cells.filled), _time_axis(ax, cells)
    # Few rows or columns are repeated, so that smoothing the many does not blur them together.
    shown = np.ix_(
        *(np.arange(0, n, -(-n // _PIXELS)).repeat(-(-400 // n)) for n in cells.filled.shape)
    )
    flags, values = cells.flags[shown], cells.filled[shown].astype(float)
    half = (t[1] - t[0]) / 2 if len(t) > 1 else 0.5
    place: dict[str, Any] = {
        "aspect": "auto",
        "extent": (t[0] - half, t[-1] + half, count - 0.5, -0.5),
        "interpolation": "hanning",
        "interpolation_stage": "rgba",
    }
    marked = False
    if panel == "gaps":
        image = ax.imshow(
            flags, colours.ListedColormap(_FLAG_COLOURS), vmin=-0.5, vmax=len(Flag) - 0.5, **place
        )
        bar = ax.figure.colorbar(image, pad=0.01)
        bar.set_ticks(list(Flag), labels=[flag.name.lower().replace("_", " ") for flag in Flag])
    else:
        values, unit = _common_scale(values)
        low, high = np.nanquantile(values, [0.01, 0.99]) if np.isfinite(values).any() else (0, 1)
        if panel == "before":
            values[flags > Flag.MERGED] = np.nan
        image = ax.imshow(values, "viridis", vmin=low, vmax=high, **place)
        ax.figure.colorbar(image, pad=0.01, label=unit)
        if marked := panel == "before" and bool((flags == Flag.REJECTED).any()):
            red = np.where(flags == Flag.REJECTED, 1.0, np.nan)
            ax.imshow(red, colours.ListedColormap(["red"]), **place)
    ticks = np.unique(np.linspace(0, count - 1, 24 if panel == "gaps" else 12).round().astype(int))
    ax.set_yticks(ticks, [_text(cells.names[i], 24) for i in ticks], fontsize=7)
    titles = {
        "gaps": "Where the gaps are",
        "before": f"Observed (gaps in white{', rejected in red' * marked})",
        "after": "Filled",
    }
    strides = [-(-n // _PIXELS) for n in cells.filled.shape]
    sampled = [
        f"1 in {n} {noun}" for n, noun in zip(strides, ("series", "steps"), strict=True) if n > 1
    ]
    ax.set_title(titles[panel] + f": {' and '.join(sampled)}" * bool(sampled), loc="left")


def _common_scale(values: np.ndarray) -> tuple[np.ndarray, str]:
    """Scale each series alone if their sizes differ too much for one colour bar."""
    alive = np.isfinite(values).any(1)
    if not alive.any():
        return values, ""
    low, high = np.nanquantile(values[alive], [0.01, 0.99], axis=1, keepdims=True)
    small, large = np.quantile(np.maximum(abs(low), abs(high)), [0.1, 0.9])
    if large <= 4 * small:
        return values, ""
    values[alive] = (values[alive] - low) / np.where(high > low, high - low, 1)
    return values, "share of range"


def _comparison(axes: Any, result: Evaluation) -> None:
    (overall, by_gap, by_series), methods = axes, list(result.overall.index)
    colours = (_ORANGE, _BLUE, _GREY, _GREEN)
    overall.bar_label(overall.bar(methods, result.overall["rmse"], color=colours), fmt="%.4g")
    overall.margins(y=0.1)
    overall.set(title=f"RMSE on {result.cells:,} hidden cells")
    for method, colour in zip(methods, colours, strict=True):
        by_gap.plot(
            result.by_gap.index, result.by_gap[method, "rmse"], "o-", color=colour, label=method
        )
    by_gap.set(title="RMSE by gap length", xlabel="steps", ylim=(0, None))
    by_gap.tick_params("x", labelrotation=45)
    by_gap.legend(frameon=False)
    ours, linear = (result.by_series[method, "rmse"] for method in methods[:2])
    by_series.scatter(linear, ours, 14, _ORANGE, alpha=0.6, lw=0)
    by_series.axline((1, 1), (2, 2), color=_GREY, lw=1)
    if ours.max() > 30 * ours[ours > 0].min():
        by_series.set(xscale="log", yscale="log")
    by_series.set(
        title="RMSE of each series\n(below the line: better)", xlabel=methods[1], ylabel="lcrjax"
    )
