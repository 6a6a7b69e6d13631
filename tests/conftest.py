"""Settings for the test workers and the processes that they start, which inherit them."""

import atexit
import gc
import os
import shutil
import tempfile

import pytest

gc.set_threshold(50_000)  # JAX keeps millions of objects, and collections at the usual rate take 3% of the time
os.environ["MPLBACKEND"] = "agg"
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the workers already fill the cores
if "JAX_COMPILATION_CACHE_DIR" not in os.environ:  # so that a kernel is compiled once for all workers
    os.environ["JAX_COMPILATION_CACHE_DIR"] = cache = tempfile.mkdtemp(prefix="jaxis-tests-")
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.1"
    atexit.register(shutil.rmtree, cache, ignore_errors=True)


@pytest.fixture
def room(monkeypatch):
    """jaxis forgets its code once memory is crowded. A test that counts compilations has that done before it begins."""
    from jaxis._numerics import compiling  # only after the settings above

    compiling.make_room()
    monkeypatch.setattr(compiling, "_CROWDED", 1.0)


@pytest.fixture
def no_tables():
    from judging import without_tables

    with without_tables():
        yield
