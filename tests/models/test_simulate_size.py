"""`zoo.simulate` draws any market that a model takes, and refuses a larger one at once."""

import numpy as np
import pytest

import zoo
from zoo.models import _simulate

FLAT = {"mu": 0.02, "theta": 0.04}
QUOTED = FLAT | {"error_scale": 0.01}


@pytest.mark.parametrize(
    ("parameters", "arguments", "message"),
    [
        (FLAT, {"size": 100_001}, "would simulate 100,001 dates"),
        (FLAT, {"size": 10**12}, "up to 100,000 dates"),
        (QUOTED, {"size": 1000, "days": range(1, 402)}, "would simulate 2,005,000 quotes"),
        (QUOTED, {"deltas": np.linspace(0.1, 0.9, 4000)}, "would simulate 2,016,000 quotes"),
        (QUOTED, {"days": [10**6]}, "would expire after 2199"),
        (QUOTED, {"days": []}, "days must be"),
        (FLAT, {"size": 1e9}, "size must be a whole number"),
    ],
)
def test_too_large_a_market_is_refused_before_any_draw(parameters, arguments, message, monkeypatch):
    monkeypatch.delattr(_simulate, "_path")
    with pytest.raises(ValueError, match=message):
        zoo.simulate("black_scholes", parameters, **arguments)


def test_the_longest_history_keeps_every_date():
    # Without quotes, their number is no limit.
    data = zoo.simulate("black_scholes", FLAT, 100_000, days=range(1, 99), random_seed=1)
    assert len(data.prices) == 100_000
    assert data.prices.index.equals(data.truth["v"].index)
    assert data.returns.var() * 252 == pytest.approx(0.04, rel=0.02)
