import os

import pytest
from hypothesis import HealthCheck, settings

from lpsketch._search.verify import Measurer

os.environ.setdefault("MPLBACKEND", "agg")

quick = {"deadline": None, "database": None, "suppress_health_check": list(HealthCheck)}
settings.register_profile("seeded", derandomize=True, max_examples=60, **quick)
settings.register_profile("long", max_examples=2000, **quick)
settings.load_profile("seeded")


@pytest.fixture(params=["numpy", "numba"])
def kernels(request, monkeypatch):
    """Runs a test with the NumPy code, and again with the compiled kernels."""
    if request.param == "numba":
        pytest.importorskip("numba")
    monkeypatch.setenv("LPSKETCH_KERNELS", request.param)
    return request.param


@pytest.fixture
def verified(monkeypatch):
    """A list that gets the number of pairs in each call for distances. Refining one is free."""
    counts, calls = [], {name: getattr(Measurer, name) for name in ("true", "rough")}

    def counting(name):
        def call(self, queries, rows, *arguments):
            seen = vars(self).setdefault("seen", set())
            counts.append(len(pairs := set(zip(queries, rows, strict=True)) - seen))
            seen |= pairs
            return calls[name](self, queries, rows, *arguments)

        return call

    for name in calls:
        monkeypatch.setattr(Measurer, name, counting(name))
    return counts
