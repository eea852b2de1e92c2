"""The memory that a process may use."""

from types import SimpleNamespace

import pytest

from tests.markets import small_market
from zoo.sampling import check_memory

GIB = 2**30


@pytest.mark.parametrize(
    ("machine", "group", "address_space"),
    [(2, None, None), (64, 2, None), (64, None, 2), (64, 2, 9), (64, 9, 2)],
)
def test_the_least_limit_counts(machine, group, address_space, monkeypatch):
    resource = pytest.importorskip("resource")
    budget = group and SimpleNamespace(limit=group * GIB)
    soft = address_space * GIB if address_space else -1
    monkeypatch.setattr("proclimits.get_machine_memory_bytes", lambda: machine * GIB)
    monkeypatch.setattr("proclimits.get_memory_budget", lambda: budget)
    monkeypatch.setattr(resource, "getrlimit", lambda _: (soft, -1))
    data = small_market(quotes=False)
    check_memory(data, draws=1000, tune=300, chains=4)
    with pytest.raises(MemoryError, match=r"may use 2\.0\."):
        check_memory(data, draws=10**7, tune=300, chains=4)
