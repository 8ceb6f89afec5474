"""All that depends on where a solve runs: a CPU's transforms, chunks and threads, and meshes."""
