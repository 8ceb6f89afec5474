"""The command's cache of compiled programs."""

import os
import subprocess
import sys


def test_a_damaged_entry_does_no_harm(tmp_path):
    code = (
        "import jax; from lcrjax.command.cache import keep_compiled_programs as keep; keep()\n"
        "jax.config.update('jax_persistent_cache_min_compile_time_secs', 0)\n"
        "print(jax.jit(lambda a: 2 * a)(21))"
    )
    env = {k: v for k, v in os.environ.items() if "COMPILATION_CACHE" not in k}

    def run():
        line, own = [sys.executable, "-c", code], {"XDG_CACHE_HOME": str(tmp_path)}
        return subprocess.run(line, env=env | own, capture_output=True, text=True, check=True)

    run()
    (entry,) = tmp_path.rglob("jit_*lambda*-cache")
    entry.write_bytes(b"cut")
    again = run()
    assert again.stdout == "42\n"
    assert "compilation cache" not in again.stderr


def test_a_size_limit_works_on_a_folder_that_was_filled_without_one(tmp_path):
    (folder := tmp_path / "lcrjax" / "compiled").mkdir(parents=True)
    (old := folder / "jit_old-cache").write_bytes(bytes(10**6))
    code = (
        "import jax; from lcrjax.command.cache import keep_compiled_programs as keep; keep()\n"
        "jax.config.update('jax_persistent_cache_min_compile_time_secs', 0)\n"
        "jax.jit(lambda a: 2 * a)(21)"
    )
    env = {k: v for k, v in os.environ.items() if "COMPILATION_CACHE" not in k}
    env |= {"XDG_CACHE_HOME": str(tmp_path), "JAX_COMPILATION_CACHE_MAX_SIZE": "500000"}
    subprocess.run([sys.executable, "-c", code], env=env, check=True)
    assert not old.exists()
    assert list(folder.glob("jit_*lambda*-cache"))
