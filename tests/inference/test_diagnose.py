import arviz as az
import numpy as np
import pytest

import zoo


def fake(shift=0.0, path_shift=0.0, divergences=0, length=500):
    rng, chain = np.random.default_rng(11), np.arange(4)[:, None] == 0
    posterior = {
        "a": rng.normal(size=(4, length)) + shift * chain,
        "b": rng.normal(size=(4, length, 2)),
        "v": np.exp(rng.normal(size=(4, length, 3)) + (path_shift * chain)[..., None] * [0, 1, 0]),
    }
    diverging = np.arange(4 * length).reshape(4, -1) < divergences
    groups = {"posterior": posterior, "sample_stats": {"diverging": diverging}}
    return az.from_dict(groups, dims={"v": ["date"]})


def test_independent_draws_pass_with_arviz_s_figures():
    idata = fake()
    table, peer = zoo.summary(idata), az.summary(idata, var_names=["a", "b"], round_to=10)
    assert list(table.index) == ["a", "b[0]", "b[1]"]
    np.testing.assert_allclose(
        table[["mean", "ess_bulk", "r_hat"]], peer[["mean", "ess_bulk", "r_hat"]], atol=1e-8
    )
    assert str(zoo.diagnose(idata)).startswith("Converged")


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ({"shift": 1.0}, "disagree about a:"),
        ({"path_shift": 2.0}, "variance on some dates"),
        ({"divergences": 1}, "1 of 2,000 steps diverged"),
        ({"length": 60}, "too few independent draws"),
        ({"length": 5}, "too short"),
    ],
)
def test_each_fault_is_put_in_words(fault, words):
    found = zoo.diagnose(fake(**fault))
    assert not found.converged
    assert words in str(found)
