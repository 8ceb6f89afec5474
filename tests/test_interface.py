"""Every name here is a promise. Add to it, and take nothing away."""

import dataclasses
import inspect
import typing

import pytest

import lcrjax
from lcrjax.command.interface import main

PLAIN = "observed weights eta epsilon flip lam iterations tol accelerate history state"
SMOOTH = f"{PLAIN} gamma tau kernel"
FIELD = f"{SMOOTH} spatial_tau spatial_kernel"
TABLE = """missing time_axis screen reject keep rename holidays covariates
    time series values freq timezone date_order decimal quality min_quality max_rows
    time_format angles good kinds"""
FILLING = f"model params tune bounds sums period nights start mesh progress positions graph {TABLE}"
WINDOW = "start context weights holidays covariates"
# Positional arguments or fields in order, and then keywords in any order.
PUBLIC = {
    "lcr": f"y * {SMOOTH}",
    "lcr_2d": f"y * {FIELD}",
    "lcr_nd": f"y * ndim {FIELD}",
    "lcr_vec": f"y * {SMOOTH}",
    "circnnm": f"y * {PLAIN}",
    "ctnnm": f"y * {PLAIN}",
    "lkc": f"y * {SMOOTH}",
    "qvc": f"y * {SMOOTH}",
    "adaptive": """y * observed weights gamma eta tau kernel sharpness blend kernel_shift tilt
        period iterations tol state""",
    "Solution": "x iterations residual converged objective history state params *",
    "parallel": "solver * mesh progress",
    "mae": "truth estimate hidden *",
    "mape": "truth estimate hidden *",
    "rmse": "truth estimate hidden *",
    "tune": "y * model start hidden per_sensor loss optimizer steps seed progress",
    "make_solver": "penalty params * transform ndim centre",
    "hold_out": "key y pattern * period",
    "Tuned": "params losses converged *",
    "save_params": "params path * model",
    "load_params": "path * model",
    "impute": f"data * max_gap extrapolate coverage {FILLING}",
    "evaluate": f"data * pattern seed {FILLING}",
    "fit": f"""data * period nights params tune calibrate bounds sums groups mesh progress
        positions graph {TABLE}""",
    "fill": f"model y * {WINDOW}",
    "draw": f"key model y * {WINDOW}",
    "interval": f"model y * coverage {WINDOW}",
    "std": f"model y * {WINDOW}",
    "log_prob": f"model y * hidden {WINDOW}",
    "surprise": f"model y * {WINDOW}",
    "update": f"model data * bounds sums {TABLE}",
    "Model": """steps kinds scale effects calendar level spectrum space calibration health context
        labels weights settings *""",
    "save_model": "model path *",
    "load_model": "path *",
    "Imputation": "filled flags lower upper params warnings layout *",
    "Imputation.draw": "self n seed *",
    "Imputation.totals": "self every how coverage *",
    "Evaluation": "overall blackouts by_series by_gap pattern cells warnings *",
    "Flag": "OBSERVED MERGED FILLED EXTRAPOLATED GAP_TOO_LONG NO_DATA REJECTED INFERRED *",
    "plot": "result kind * series steps",
    "core.Fourier": "shape flip *",
    "core.Splitting": "y seen prox slack relaxation *",
    "core.State": "v steps *",
    "core.init": "start multiplier *",
    "core.step": "problem state *",
    "core.iterate": "advance carry count *",
    "core.shrink": "h threshold *",
    "core.laplacian_kernel": "tau *",
    "core.directed_kernel": "*",
    "core.kernel_spectrum": "taps length *",
    "datasets.load": "name *",
    "datasets.names": "*",
    "datasets.simulate": "sensors steps * seed",
}
MEMBERS = {
    "Imputation": "model summary rejected changes health draw totals annual",
    "Evaluation": "",
    "Model": "period wave_speed params with_params",
    "Solution": "",
    "Tuned": "",
    "core.Fourier": "forward inverse pack unpack frequency multiplicity",
    "core.Splitting": "",
    "core.State": "",
}
SHARED_OPTIONS = """time series wide values transpose missing freq timezone date-order decimal
    separator encoding header sheet quality min-quality max-rows period tune params quiet output
    angles time-format skip covariates screen reject holidays positions graph min max sum
    settings no-screen keep rename table query kind good"""
FILLING_OPTIONS = "model flip report plot overwrite"
IMPUTE_OPTIONS = """max-gap coverage flags save-params extrapolate no-extrapolate rejected totals
    every how update no-update strict no-strict evaluate changes annual into date"""


def arguments(thing):
    if thing is lcrjax.Flag:
        return [thing(value).name for value in range(len(thing))], set()
    if dataclasses.is_dataclass(thing):
        return [f.name for f in dataclasses.fields(thing) if f.name[0] != "_"], set()
    positional, keywords = [], set()
    for name, p in inspect.signature(thing).parameters.items():
        if p.kind == p.VAR_KEYWORD:
            keywords |= typing.get_args(p.annotation)[0].__annotations__.keys()
        else:
            (keywords.add if p.kind == p.KEYWORD_ONLY else positional.append)(name)
    return positional, keywords


def test_the_names():
    inner = {f"{m}.{name}" for m in ("core", "datasets") for name in getattr(lcrjax, m).__all__}
    assert inner | set(lcrjax.__all__) == {*PUBLIC, "core", "datasets"} - {
        "Imputation.draw",
        "Imputation.totals",
    }


@pytest.mark.parametrize("name", PUBLIC)
def test_the_arguments(name):
    module, _, last = name.rpartition(".")
    positional, keywords = (part.split() for part in PUBLIC[name].split("*"))
    thing = getattr(getattr(lcrjax, module, lcrjax), last)
    assert arguments(thing) == (positional, set(keywords))


@pytest.mark.parametrize(
    ("command", "own"),
    [
        ("impute", f"{FILLING_OPTIONS} {IMPUTE_OPTIONS}"),
        ("evaluate", f"{FILLING_OPTIONS} pattern seed"),
        ("fit", "rejected changes"),
    ],
)
def test_the_commands_options(command, own):
    found = {
        o[2:]
        for p in main.commands[command].params
        for o in p.opts + p.secondary_opts
        if o.startswith("--")
    }
    assert found == set(f"{SHARED_OPTIONS} {own}".split())


@pytest.mark.parametrize("name", MEMBERS)
def test_the_methods_and_properties(name):
    module, _, last = name.rpartition(".")
    kind = getattr(getattr(lcrjax, module, lcrjax), last)
    own = {key for key in vars(kind) if key[0] != "_"} - set(arguments(kind)[0])
    assert own == set(MEMBERS[name].split())


def test_the_transformer():
    from lcrjax import sklearn

    assert sklearn.__all__ == ["LCRImputer"]
    assert arguments(sklearn.LCRImputer) == ([], {"period", "params", "bounds"})
