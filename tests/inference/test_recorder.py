from collections import deque

import numpy as np
import pytest

import zoo
from tests.markets import small_market
from zoo.sampling import _nuts
from zoo.sampling._compile import CompiledModel, prepare
from zoo.sampling._nuts import run_nuts


@pytest.mark.parametrize(("forgetful", "thin"), [(False, 1), (True, 1), (False, 3)])
def test_each_draw_gets_its_own_record_and_few_are_computed_twice(forgetful, thin, monkeypatch):
    prepare(model := zoo.heston(small_market(vix=True)))
    compiled, repeated = CompiledModel(model), []
    record = compiled.record
    monkeypatch.setattr(compiled, "record", lambda x: repeated.append(x) or record(x))
    if forgetful:
        monkeypatch.setattr(_nuts, "deque", lambda maxlen: deque(maxlen=1))
    settings = {"draws": 40, "tune": 60, "chains": 5, "cores": 3, "target_accept": 0.8}
    settings["thin"] = thin
    points, records, _ = run_nuts(compiled, random_seed=1, progressbar=False, **settings)
    assert len(repeated) > 50 if forgetful else len(repeated) < 10
    for at in np.ndindex(points.shape[:2]):
        for kept, expected in zip(records, record(points[at]), strict=True):
            np.testing.assert_array_equal(kept[at], np.asarray(expected, kept.dtype))
