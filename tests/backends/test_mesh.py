"""A mesh of devices gives the result of one device."""

import re
from functools import partial

import chex
import jax
import numpy as np
import pytest
from jax.sharding import AxisType, Mesh, NamedSharding
from jax.sharding import PartitionSpec as P

import lcrjax
from lcrjax.model.process import group

FIELD = partial(lcrjax.lcr_2d, flip=True, iterations=6)
BANK = partial(lcrjax.lcr, iterations=6)


def mesh_of(count):
    return Mesh(jax.devices("cpu")[:count], ("sensors",))


def same(got, expected):
    got, expected = (
        getattr(a, "_replace", lambda a=a, **_: a)(residual=0) for a in (got, expected)
    )
    chex.assert_trees_all_close(*jax.device_get((got, expected)), rtol=2e-3, atol=1e-4)


@pytest.mark.parametrize(
    ("devices", "solver", "shape"),
    [
        (4, BANK, (8, 20)),
        (8, partial(BANK, gamma=np.arange(1, 12), observed=np.arange(21) > 2), (2, 11, 21)),
        (8, partial(BANK, tol=1e-3, iterations=50), (3, 20)),
        (4, BANK, (20,)),
        (4, FIELD, (5, 3, 10)),
        (4, FIELD, (8, 12)),
        (8, partial(FIELD, gamma=[1.0, 2.0], spatial_tau=1, history=True), (2, 11, 21)),
        (4, partial(FIELD, flip=False, accelerate=False, spatial_tau=1), (7, 16)),
        (8, partial(FIELD, flip=(True, False), epsilon=3.0, spatial_tau=1), (5, 13)),
        (4, partial(FIELD, flip=(False, True), tol=1e-2, iterations=40), (6, 9)),
        (4, partial(lcrjax.lcr_nd, ndim=3, flip=(True, False, True), spatial_tau=1), (5, 4, 7)),
        (4, partial(FIELD, weights=np.arange(9) / 4), (6, 9)),
        (4, lcrjax.make_solver(lambda i, k: (0.1 * (1 + i), k**2 / 9), ndim=2), (6, 9)),
    ],
)
def test_results_equal_those_of_one_device(waves, devices, solver, shape):
    y = waves(*shape)[1]
    same(lcrjax.parallel(solver, mesh=mesh_of(devices))(y), solver(y))


@pytest.mark.parametrize("solver", [BANK, FIELD])
@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
def test_sharded_input_on_a_mesh_of_two_axes_and_resuming(waves, solver, kind):
    y, mesh = (
        waves(12, 16)[1],
        jax.make_mesh((2, 4), ("a", "b"), (kind, kind), devices=jax.devices("cpu")),
    )
    spread = lcrjax.parallel(solver, mesh=mesh)
    placed = jax.device_put(y, NamedSharding(mesh, P("b")))
    same(spread(placed, state=spread(placed).state).x, solver(y, iterations=12).x)


@pytest.mark.parametrize("solver", [BANK, FIELD, partial(FIELD, tol=1e-4, iterations=500)])
def test_gradients(waves, solver):
    truth, y = waves(7, 13)

    def gradient(solver):
        def loss(gamma, y):
            return ((solver(y, gamma=gamma).x - truth) ** 2).mean()

        return jax.grad(loss, (0, 1))(2.0, y)

    mesh = jax.make_mesh((4,), ("sensors",), devices=jax.devices("cpu")[:4])
    same(gradient(lcrjax.parallel(solver, mesh=mesh)), gradient(solver))


@pytest.mark.parametrize(
    ("solver", "rows", "collectives"),
    [(BANK, 64, set()), (FIELD, 64, {"all-to-all", "all-reduce"}), (BANK, 61, {"all-to-all"})],
)
def test_no_device_gathers_the_data_and_memory_falls(waves, solver, rows, collectives):
    y, memory = waves(rows, 256)[1], []
    for count in (2, 8):
        spread = lcrjax.parallel(solver, mesh=mesh_of(count))
        program = jax.jit(lambda y, spread=spread: spread(y).x).lower(y).compile()
        found = re.findall(r" (all-[a-z-]+|collective-permute)\(", program.as_text())
        assert set(found) <= collectives
        use = program.memory_analysis()
        memory.append(use.temp_size_in_bytes + use.output_size_in_bytes)
    assert memory[1] < 0.4 * memory[0]


@pytest.mark.parametrize("solver", [BANK, FIELD])
@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_lowers_for_accelerators_with_one_loop_and_no_chunks(waves, solver, platform):
    spread = jax.jit(lcrjax.parallel(solver, mesh=mesh_of(4)))
    y = jax.ShapeDtypeStruct((4096, 512), np.float32)
    text = jax.export.export(spread, platforms=[platform])(y).mlir_module()
    assert re.search(r"stablehlo.fft .*1024x512xf32", text)
    assert not any(word in text for word in ("xf64", "callback", "all_gather"))


def test_the_adaptive_model_shards_its_groups(waves, monkeypatch):
    monkeypatch.setattr(group, "GROUP", 4)
    y = waves(11, 30)[1]
    plain = lcrjax.adaptive(y)
    same(plain.x[4:8], lcrjax.adaptive(y[4:8]).x)
    same(lcrjax.parallel(lcrjax.adaptive, mesh=mesh_of(4))(y).x, plain.x)
    assert lcrjax.adaptive(y, state=plain.state, **plain.params).iterations == 2 * plain.iterations


@pytest.mark.parametrize("model", [None, FIELD])
def test_impute(waves, model, monkeypatch):
    monkeypatch.setattr(group, "GROUP", 4)
    y = waves(19, 30)[1]
    same(
        lcrjax.impute(y, model=model, mesh=mesh_of(4)).filled, lcrjax.impute(y, model=model).filled
    )


def test_a_list_of_devices_is_refused():
    with pytest.raises(TypeError, match=r"jax\.make_mesh"):
        lcrjax.parallel(lcrjax.lcr, mesh=jax.devices())


@pytest.mark.parametrize("solver", [BANK, FIELD])
def test_what_ran_before_does_not_decide_where_a_function_runs(waves, solver):
    y, solve = waves(8, 20)[1], jax.jit(lambda y: solver(y).x)
    spread = lcrjax.parallel(solve, mesh=mesh_of(4))
    results = [solve(y), spread(y), solve(y), jax.jit(spread)(y)]
    assert [len(x.devices()) for x in results] == [1, 4, 1, 4]
    same(results[1], results[0])
    assert "all-gather" not in jax.jit(spread).lower(y).compile().as_text()


def test_a_solver_works_inside_a_users_shard_map(waves):
    y, rows = waves(8, 20)[1], P("sensors")
    solve = jax.shard_map(lambda y: BANK(y).x, mesh=mesh_of(4), in_specs=rows, out_specs=rows)
    same(jax.jit(solve)(y), BANK(y).x)
