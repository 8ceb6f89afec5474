"""A second solve with time folded into days, in a basis that is learned across the days too.

The DFT only knows that days recur. This basis also knows which days are alike, such as weekends,
and that is what fills a day-long outage.
"""

import jax.numpy as jnp
from jax import Array, lax

from lcrjax.core import Splitting, init, step
from lcrjax.core.loop import Watch, iterate_watched
from lcrjax.models.learned import power as estimate
from lcrjax.models.learned.basis import matmul, mix
from lcrjax.models.solve import RELAXATION

#: The basis costs one multiply-add per cell and day, so beyond this many days it is left out.
MOST_DAYS = 512
STEPS = 12
_PENALTY, _SHARPNESS, _WHITENING = 0.3, 0.85, 0.7


def refill(x: Array, seen: Array, period: int, watch: Watch | None) -> Array:
    """Solve again from the fill ``x``, ``(sensors, time)``, keeping its observed cells."""
    sensors, days = len(x), x.shape[1] // period

    def harmonics(a: Array) -> Array:
        c = jnp.fft.rfft(a.reshape(sensors, days, period)) * period**-0.5
        return jnp.concatenate([c.real, c.imag], -1)

    def strongest_first(a: Array) -> Array:
        flat = a.reshape(len(a), -1)
        return jnp.linalg.eigh(matmul(flat, flat.T))[1][:, ::-1]

    def forward(c: Array) -> Array:
        return mix(of_days.T, mix(of_sensors.T, c).swapaxes(0, 1))

    def prox(u: Array) -> Array:
        c = mix(of_sensors, mix(of_days, forward(harmonics(u)) * gain).swapaxes(0, 1))
        return jnp.fft.irfft(lax.complex(*jnp.split(c * period**0.5, 2, -1)), period).reshape(
            x.shape
        )

    c = harmonics(lax.stop_gradient(x))
    common = jnp.tile(sum(jnp.split((c**2).mean((0, 1), keepdims=True), 2, -1)), 2) + 1e-12
    whitened = c * common ** (-_WHITENING / 2)
    of_sensors, of_days = strongest_first(whitened), strongest_first(whitened.swapaxes(0, 1))
    power = jnp.asarray(sum(jnp.split(forward(c) ** 2, 2, -1)))
    for windows in (estimate.along_frequency, estimate.along_rank, estimate.along_rank):
        power = jnp.moveaxis(estimate.smooth(power, windows(power.shape[-1], x.dtype)), -1, 0)
    power = jnp.maximum(power, 1e-6) ** _SHARPNESS
    weighted = jnp.tile(_PENALTY * jnp.exp(-jnp.log(power).mean() / 2) * power, 2)
    gain = weighted / (1 + weighted)

    problem = Splitting(jnp.where(seen, x, 0), seen, prox, 0.0, RELAXATION)
    end = iterate_watched(lambda state: (step(problem, state)[0], None), init(x), STEPS, watch)[0]
    return jnp.where(seen, x, end.v)
