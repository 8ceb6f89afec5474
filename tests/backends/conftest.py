import jax
import pytest


@pytest.fixture(autouse=True)
def _on_virtual_cpu_devices():
    try:
        devices = jax.devices("cpu")
    except RuntimeError:
        pytest.skip("these tests need JAX's CPU backend, which JAX_PLATFORMS leaves out")
    with jax.default_device(devices[0]):
        yield
