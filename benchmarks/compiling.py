"""How long a first call under ``jit`` compiles, on a small bank."""

import time

import jax

import lcrjax
from benchmarks import common

DAY = 96


def seconds(name: str) -> float:
    """Return those of tracing and compiling one function."""
    y = lcrjax.datasets.simulate(12, 7 * DAY)[1]
    model = lcrjax.fit(y, period=DAY)

    def fitted(y: jax.Array, **options: object) -> lcrjax.Model:
        return lcrjax.fit(y, period=DAY, **options)  # type: ignore[arg-type]

    def loss(gamma: jax.Array, y: jax.Array) -> jax.Array:
        own = fitted(jax.lax.stop_gradient(y), params={"gamma": gamma}, calibrate=False)
        return lcrjax.fill(own, y, start=0).sum()

    function, *arguments = {
        "`lcr_2d`": (lambda y: lcrjax.lcr_2d(y).x, y),
        "`fill`": (lcrjax.fill, model, y[:, :DAY]),
        "`fit`, not calibrated": (lambda y: fitted(y, calibrate=False), y),
        "`fit`": (fitted, y),
        "A gradient through `fit` and `fill`": (jax.grad(loss), 0.003, y),
    }[name]
    start = time.perf_counter()
    jax.jit(function).lower(*arguments).compile()
    return time.perf_counter() - start


def main() -> None:
    names = ["`lcr_2d`", "`fill`", "`fit`, not calibrated", "`fit`"]
    names.append("A gradient through `fit` and `fill`")
    found = (common.in_fresh_process("benchmarks.compiling", "seconds", name) for name in names)
    print(common.table(["under `jit`", *names], [["seconds", *(f"{s:.1f}" for s in found)]]))


if __name__ == "__main__":
    main()
