"""Settings for the whole suite, and the fixture that runs a test on every array library."""

import os

# Workers of pytest-xdist share the cores. BLAS reads these when NumPy is first imported.
if workers := os.environ.get("PYTEST_XDIST_WORKER_COUNT"):
    for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(variable, str(max(1, (os.cpu_count() or 1) // int(workers))))
# JAX would otherwise reserve most of a GPU that CuPy's tests also need.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
# The command would otherwise keep compiled programs in the home folder.
os.environ["JDGPU_CACHE_DIR"] = "off"

import jax
import pytest
from support import Library

from jdgpu_backends import BackendError

jax.config.update("jax_enable_x64", True)


@pytest.fixture(params=["numpy", "jax", "strict", "cupy"])
def xp(request):
    """NumPy, jitted JAX, array-api-strict on its non-default device, and CuPy where there is a device."""
    try:
        return Library(request.param)
    except BackendError as error:
        if request.param != "cupy":
            raise
        pytest.skip(str(error))
