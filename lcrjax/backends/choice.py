"""Pick the backend for a batch. Its arguments alone decide, never what ran before."""

from typing import Any

import jax
from jax.sharding import Mesh

from lcrjax.backends.batch import Batch, Tick
from lcrjax.backends.device import on_device
from lcrjax.backends.groups import plain_memory_errors
from lcrjax.backends.host import on_host, suits_host
from lcrjax.backends.mesh import mesh_of, on_mesh
from lcrjax.backends.programs import default_device
from lcrjax.core import xp


@plain_memory_errors()
def solve(batch: Batch, mesh: Mesh | None = None, tick: Tick = lambda share: None) -> Any:
    """Solve on the mesh that is given or that the data lies on; else where the data lies."""
    y = batch.cells.y
    if (mesh := mesh_of(y) if mesh is None else mesh) is not None:
        return on_mesh(batch, mesh)
    if xp.is_staging() or xp.is_traced(batch):
        return on_device(batch)
    device = next((a.device for a in jax.tree.leaves(batch) if getattr(a, "committed", 0)), None)
    if not isinstance(device, jax.Device | None):
        return on_device(batch)
    if (device or default_device()).platform == "cpu" and suits_host(batch):
        return on_host(batch, device, tick)
    return on_device(jax.device_put(batch, device))  # explicitly, for jax.transfer_guard
