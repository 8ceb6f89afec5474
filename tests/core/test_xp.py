"""Each operation gives the same values and types on NumPy's arrays as on JAX's."""

import jax
import numpy as np
import pytest

from lcrjax.core import chance, control, rows, xp

RNG = np.random.default_rng(0)
A = RNG.uniform(0.2, 2, (4, 4)).astype(np.float32)
S, ROW, WHERE = A @ A.T + np.eye(4, dtype=A.dtype), np.sort(A[0]), A > 1
INDEX, SEED = np.array([[3, -0, 9, 1]] * 4, np.int32), np.arange(4, dtype=np.uint32)
ONE = """argmax argmin argsort asarray barrier ceil cos cumsum diagonal diff exp expm1 floor frexp
    isfinite isnan log log1p median nan_to_num ones_like ptp rfft rfft2 round rsqrt sin sort sqrt
    stop_gradient trace zeros_like sign running_max running_sum as_array"""
CASES = dict.fromkeys(ONE.split(), (A,))
CASES |= dict.fromkeys(("arctan2", "as_complex", "matmul", "maximum", "minimum"), (A, S))
CASES |= dict.fromkeys(("concatenate", "hstack", "stack", "vstack"), ([A, S],))
CASES |= {
    "anywhere": (WHERE.any(),),
    "arange": (4,),
    "bincount": (INDEX % 5, 5),
    "broadcast_arrays": (A, ROW[None]),
    "broadcast_to": (ROW, (2, 4)),
    "clip": (A, 0.5, 1),
    "cond": (WHERE.any(), lambda: A, lambda: S),
    "eigh": (np.diag(ROW),),
    "einsum": ("ij,kj->ik", A, S),
    "fori_loop": (3, lambda i, a: 2 * a + i.astype(a.dtype), A),
    "full_like": (A, 3),
    "in_turn": (lambda a: (a.sum(), a[::-1]), A),
    "interp": (A, ROW, ROW**2),
    "irfft": (np.fft.rfft(A), 4),
    "irfft2": (np.fft.rfft2(A), (4, 4)),
    "moveaxis": (A, 0, 1),
    "power_of_two": (INDEX - 4, np.float32),
    "solve_positive": (S, ROW),
    "ndtri": (np.array(0.95, np.float32),),
    "like": (A, S),
    "take_rows": (A, INDEX[0]),
    "to_rows": (A[None], INDEX[:1] % 5, 4, 0),
    "outer": (ROW, ROW),
    "pad": (A, 1),
    "pick": (A, INDEX),
    "pinv": (S,),
    "qr": (S,),
    "roll": (A, 1),
    "scatter": (ROW, INDEX[0] % 3, ROW, "add"),
    "searchsorted": (ROW, A),
    "solve": (S, A),
    "sorted_rows": (np.tile(np.where(WHERE, A, np.nan), 1024), 0),
    "split": (A, 2),
    "take": (A, INDEX),
    "take_along_axis": (A, INDEX % 4, 1),
    "tile": (A, 2),
    "together": (lambda a: a * a.sum(), A),
    "where": (WHERE, A, 0),
    "while_loop": (lambda a: a.sum() < 100, lambda a: 2 * a, A),
}
# These tell the two kinds apart, or take no array.
DIFFERENT = """among fetch_corner interruptible iota is_array is_jax is_jax_array is_staging
    is_traced on_device
    on_host plain surely widest"""
OPERATIONS = {
    name: function
    for module in (xp, control, rows)
    for name, function in vars(module).items()
    if name[0] != "_" and getattr(function, "__module__", "") == module.__name__
}


def test_every_operation_has_a_case():
    assert set(OPERATIONS) - set(CASES) == set(DIFFERENT.split())


@pytest.mark.parametrize("name", CASES)
def test_both_paths_agree(name):
    def moved(a):
        return jax.numpy.asarray(a) if isinstance(a, np.ndarray | np.generic) else a

    arguments = CASES[name]
    ours, theirs = (OPERATIONS[name](*a) for a in (arguments, jax.tree.map(moved, arguments)))
    assert not xp.is_jax(ours)
    assert xp.is_jax(theirs) or name == "arange"
    for a, b in zip(jax.tree.leaves(ours), jax.tree.leaves(theirs), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-4, atol=1e-5)
        assert np.asarray(a).dtype == b.dtype or b.dtype.kind == "i"


@pytest.mark.parametrize(
    ("function", "arguments"),
    [
        (chance.hashed, (SEED, 7, INDEX[0])),
        (chance.uniform, (SEED, INDEX[0])),
        (chance.gaussian, (SEED,)),
        (chance.ndtr, (A,)),
    ],
)
def test_both_paths_draw_the_same_numbers(function, arguments):
    ours, theirs = function(*arguments), jax.jit(function)(*arguments)
    assert ours.dtype == theirs.dtype
    np.testing.assert_allclose(ours, theirs, rtol=1e-6)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_large_arrays_get_numpys_own_values(dtype):
    rng = np.random.default_rng(0)
    a = rng.choice([np.nan, -np.inf, np.inf, -1.5, 0, 2], (200, 100)).astype(dtype).T[:, ::2]
    for mask in (a == a, (a > 0)[:, :1], np.True_):
        np.testing.assert_array_equal(xp.where(mask, a, 0), np.where(mask, a, 0), strict=True)
    for name in ("maximum", "minimum"):
        ours, numpys = (getattr(module, name)(a, 0.5) for module in (xp, np))
        np.testing.assert_array_equal(ours, numpys, strict=True)
