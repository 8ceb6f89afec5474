"""Keep compiled programs between runs. For a large file, compiling is much of the time."""

import contextlib
import os
import warnings
from pathlib import Path

import jax

_COMPLAINT = r"Error (reading|writing) persistent compilation cache entry"


def keep_compiled_programs() -> None:
    """Use the user's cache folder unless JAX has been given one."""
    if not jax.config.values["jax_enable_compilation_cache"]:
        return
    if not jax.config.values["jax_compilation_cache_dir"]:
        with contextlib.suppress(OSError, RuntimeError):
            home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
            (folder := home / "lcrjax" / "compiled").mkdir(0o700, parents=True, exist_ok=True)
            jax.config.update("jax_compilation_cache_dir", str(folder))
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)
    if jax.config.values["jax_compilation_cache_max_size"] >= 0:
        _date_entries(Path(jax.config.values["jax_compilation_cache_dir"] or os.devnull))
    warnings.filterwarnings("ignore", _COMPLAINT)  # a damaged entry is compiled again


def _date_entries(folder: Path) -> None:
    """JAX notes when it used an entry only under a size limit, and stops at one without a note."""
    with contextlib.suppress(OSError):
        for entry in folder.glob("*-cache"):
            if not (note := entry.with_name(entry.name.removesuffix("cache") + "atime")).exists():
                note.write_bytes(entry.stat().st_mtime_ns.to_bytes(8, "little"))
