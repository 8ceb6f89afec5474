"""Every public function works on explicit and automatic meshes, alone and under vmap."""

import itertools
from functools import partial

import jax
import numpy as np
import pytest
from jax.sharding import AxisType
from jax.sharding import PartitionSpec as P

import lcrjax

KEY = jax.random.key(0)
BANKS = np.stack([lcrjax.datasets.simulate(4, 48, seed=i)[1] for i in range(4)]).astype("f")
SOLVERS = ["lcr", "lcr_2d", "lcr_vec", "circnnm", "ctnnm", "lkc", "qvc", "adaptive"]
SLOW_TO_COMPILE = {"adaptive", "fit", "update", "draw", "interval", "std", "log_prob"}


def solved(name, model, y):
    return getattr(lcrjax, name)(y, iterations=4).x


def answered(name, model, y):
    return getattr(lcrjax, name)(model, y, context=0)


CALLS = {
    **{name: partial(solved, name) for name in SOLVERS},
    **{
        name: partial(answered, name)
        for name in ("fill", "interval", "std", "log_prob", "surprise")
    },
    **{
        name: lambda m, y, f=name: getattr(lcrjax, f)(y, y + 1, y > 50)
        for name in ("mae", "rmse", "mape")
    },
    "lcr_nd": lambda model, y: lcrjax.lcr_nd(y, ndim=2, iterations=4).x,
    "make_solver": lambda model, y: lcrjax.make_solver(lambda k: (k, 0))(y, iterations=4).x,
    "grad": lambda model, y: jax.grad(lambda a: (solved("lcr", model, a) ** 2).mean())(y),
    "draw": lambda model, y: lcrjax.draw(KEY, model, y, context=0),
    "fit": lambda model, y: lcrjax.fit(y, period=12, calibrate=False).calendar.profile,
    "update": lambda model, y: lcrjax.update(model, y).calendar.profile,
    "hold_out": lambda model, y: lcrjax.hold_out(KEY, y),
    "tune": lambda m, y: lcrjax.tune(y, model=partial(lcrjax.lcr, iterations=3), steps=1).losses,
}


@pytest.fixture(scope="module")
def model():
    return jax.device_get(lcrjax.fit(lcrjax.datasets.simulate(4, 96)[1], period=12))


def mesh_of(kind):
    return jax.make_mesh((4,), ("b",), (kind,), devices=jax.devices("cpu")[:4])


@pytest.mark.parametrize("name", CALLS)
def test_it_gives_the_result_of_one_device(model, name):
    call = partial(CALLS[name], model)
    expected = np.asarray(jax.jit(call)(BANKS[1]))
    for kind, mapped in itertools.product((AxisType.Explicit, AxisType.Auto), (True, False)):
        with jax.set_mesh(mesh_of(kind)):
            y = jax.device_put(BANKS if mapped else BANKS[1], P("b"))
            program = jax.jit(jax.vmap(call) if mapped else call).lower(y)
            if name in SLOW_TO_COMPILE and (kind, mapped) != (AxisType.Explicit, False):
                continue
            found = program.compile()(y)
            found = np.asarray(jax.tree.map(lambda a: np.asarray(a)[1], found) if mapped else found)
        np.testing.assert_allclose(found, expected, rtol=0.01, atol=0.02)


@pytest.mark.parametrize("kind", [AxisType.Explicit, AxisType.Auto])
def test_banks_stay_on_their_devices_under_vmap(kind):
    with jax.set_mesh(mesh_of(kind)):
        banks = jax.device_put(np.tile(BANKS, (1, 4, 1)), P("b"))
        program = jax.jit(jax.vmap(partial(solved, "lcr", None))).lower(banks).compile()
        assert program(banks).sharding.spec[0] == "b"
    assert "all-gather" not in program.as_text()
    assert "all-to-all" not in program.as_text()


def test_the_calls_on_the_host_take_sharded_arrays(model):
    y, expected = BANKS[0], lcrjax.impute(BANKS[0], model=model).filled
    with jax.set_mesh(mesh_of(AxisType.Explicit)):
        placed = jax.device_put(y, P("b"))
        fills = lcrjax.impute(placed, model=model).filled, lcrjax.fill(model, placed)
        assert lcrjax.evaluate(placed).cells == lcrjax.evaluate(y).cells
    np.testing.assert_allclose(fills, [expected, expected], rtol=1e-3)
    np.testing.assert_allclose(lcrjax.fill(model, placed), expected, rtol=1e-3)
