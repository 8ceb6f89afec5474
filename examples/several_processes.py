"""Solve one coupled matrix on several processes, each of which loads only its own rows.

Without options, it starts two processes on this machine. On a cluster, start one on each machine
with the same ``--address`` (that of the first) and ``--processes``, and its own ``--rank``.
"""

import argparse
import socket
import subprocess
import sys

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import lcrjax

ROWS, STEPS = 40, 288  # of each process


def own_rows(rank: int) -> np.ndarray:
    """Stand in for reading one's own file."""
    return lcrjax.datasets.simulate(ROWS, STEPS, seed=rank)[1]


def work(address: str, processes: int, rank: int, patience: int) -> None:
    jax.distributed.initialize(
        address,
        processes,
        rank,
        cluster_detection_method="deactivate",  # do not probe for a scheduler
        coordinator_bind_address=address,  # do not listen on every interface
        heartbeat_timeout_seconds=patience,  # end with an error if another process dies
    )
    mesh = Mesh(np.array(jax.devices()), ("sensors",))
    sharding = NamedSharding(mesh, PartitionSpec("sensors"))
    y = jax.make_array_from_process_local_data(sharding, own_rows(rank))
    print(f"Process {rank} holds {ROWS} of {len(y)} rows.", flush=True)
    x = lcrjax.parallel(lcrjax.lcr_2d, mesh=mesh)(y, flip=True).x
    np.save(f"filled_{rank}.npy", np.concatenate([part.data for part in x.addressable_shards]))


def launch(processes: int) -> int:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    command = [sys.executable, __file__, "--address", address, "--processes", str(processes)]
    workers = [subprocess.Popen([*command, "--rank", str(rank)]) for rank in range(processes)]
    return max(abs(worker.wait()) for worker in workers)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--address", help="host:port of the first process")
    parser.add_argument("--processes", type=int, default=2)
    parser.add_argument("--rank", type=int, default=0)
    parser.add_argument("--patience", type=int, default=60, help="seconds without a heartbeat")
    options = parser.parse_args()
    if options.address is None:
        sys.exit(launch(options.processes))
    work(**vars(options))
