"""Let a group learn from the steps that follow its context: one step of online EM."""

import numpy as np

from lcrjax.core import xp
from lcrjax.core.algebra import dft
from lcrjax.core.xp import Array
from lcrjax.model.process.basis import extend_bases
from lcrjax.model.process.estimation import Case, Solved, estimate, model_error
from lcrjax.model.process.group import Group
from lcrjax.model.process.spectrum import Spectrum
from lcrjax.model.state.days import Days, lit_steps
from lcrjax.model.terms.calendar import extend_calendar


def extend(case: Case, dated: Array, seed: Array) -> Group:
    """Return the group with its calendar and its covariance moved on."""
    group, period, solved = case.group, case.settings.period, estimate(case)
    assert group.calendar
    assert period
    posed, new = solved.posed, np.s_[..., case.context :]
    z = xp.where(group.health.learned[:, None], solved.estimate.z[new], 0)
    inside = np.arange(z.shape[1], dtype=np.int32) + case.context < case.stretch.steps
    lit = xp.where(inside, lit_steps(posed.used[new], period).astype(z.dtype), 0)

    days = Days.of(case.stretch.clock[new], lit, period)
    residual = z - (posed.mean - posed.level)[new]
    calendar = extend_calendar(group.calendar, days.fold(z), days.fold(residual), days, dated)
    if len(z) == 1:
        return group._replace(calendar=calendar)
    weight, known = xp.pad(lit, (case.context, 0)), group.calendar.counts.sum()
    spectrum = _spectrum_after(*xp.stop_gradient((case, solved, weight, known, seed)))
    return group._replace(calendar=calendar, spectrum=spectrum)


def _spectrum_after(
    case: Case, solved: Solved, weight: Array, known: Array, seed: Array
) -> Spectrum:
    """Take in the steps that have a ``weight``, beside so many that are ``known``.

    A fill is smoother than the truth, so a draw of its error counts too.
    """
    system, timing, old = solved.posed.system, case.timing, case.group.spectrum
    prior = system.prior
    error = model_error(case, system, prior.white(seed, 1, system.data.shape[2]), seed)
    parts = xp.hstack([solved.r, timing.enter(error)[:, None]])
    innovations = prior.filter(xp.rsqrt(prior.power), parts)
    innovations = innovations * timing.with_nights(weight)[None, None]
    bases, levels = extend_bases(
        old.bases, old.levels, dft(innovations), prior.rank, weight.sum(), known
    )
    return old._replace(bases=bases, levels=levels)
