"""Solve a batch in one compiled program: in chunks on a CPU, whole on an accelerator."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from lcrjax.backends.batch import Batch, flatten, leading, unflatten, with_mapped_axis
from lcrjax.backends.planning import chunk_size, cpu_transform
from lcrjax.core import Fourier


@jax.jit
def on_device(batch: Batch) -> Any:
    """Return the batch's solution."""
    lead = leading(batch)
    return unflatten(_solve(flatten(batch, lead)), lead)


def solve_chunk(batch: Batch) -> Any:
    """Solve a flat batch whole, with the transform that suits a CPU."""
    y, grid = batch.cells.y, batch.grid
    return batch.solve(grid and cpu_transform(len(y), grid, y.dtype))


def _whole(batch: Batch) -> Any:
    return batch.solve(batch.grid and Fourier(*batch.grid))


def _in_chunks(batch: Batch) -> Any:
    y = batch.cells.y
    count, size = len(y), chunk_size(len(y), batch.grid, y.shape[1:], y.dtype)
    chunks = -(-count // size)
    if chunks == 1:
        return solve_chunk(batch)
    leaves, structure = jax.tree.flatten(batch)

    def split(a: Array) -> Array:
        # A padded problem is all zeros. It is solved apart from the others, and dropped.
        padding = [(0, chunks * size - count)] + [(0, 0)] * (a.ndim - 1)
        return jnp.pad(a, padding).reshape(chunks, size, *a.shape[1:])

    def solve(own: dict[int, Array]) -> Any:
        return solve_chunk(
            jax.tree.unflatten(structure, [own.get(i, a) for i, a in enumerate(leaves)])
        )

    parts = {i: split(a) for i, a in enumerate(leaves) if len(a) > 1}
    solved = lax.map(jax.checkpoint(solve, prevent_cse=False), parts)
    return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:])[:count], solved)


def _by_platform(batch: Batch) -> Any:
    if jax.export.is_symbolic_dim(batch.cells.y.shape[0]):
        return _whole(batch)
    return lax.platform_dependent(batch, cpu=_in_chunks, default=_whole)


_joined = jax.custom_batching.custom_vmap(_by_platform)


@_joined.def_vmap
def _join(size: int, mapped: list[Any], batch: Any) -> tuple[Any, Any]:
    """Make ``vmap`` join its axis to the batch, so that it too runs in chunks."""
    batch = with_mapped_axis(batch, mapped[0], size)
    lead = batch.cells.y.shape[:2]
    solution = unflatten(_solve(flatten(batch, lead)), lead)
    return solution, jax.tree.map(lambda _: True, solution)


def _all_mapped(batch: Batch) -> Any:
    """Under ``vmap``, map every output as ``_join`` does, or JAX 0.8 confuses the two's shapes."""
    tie = jnp.stack([a.ravel()[:1].any() for a in jax.tree.leaves(batch)]).any()
    return jax.tree.map(lambda a: jnp.where(tie, a, a), _by_platform(batch))


# custom_vmap has no reverse mode, so derivatives go round it.
_solve = jax.custom_jvp(lambda batch: _joined(batch))
_solve.defjvp(lambda primals, tangents: jax.jvp(_all_mapped, primals, tangents))
