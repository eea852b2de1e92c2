"""Whether two fits are of one posterior."""

import numpy as np

import zoo


def assert_agree(found, nuts):
    for idata in (found, nuts):
        idata["posterior"]["mean_log_v"] = np.log(idata["posterior"]["v"]).mean("date")
    own, other = (zoo.summary(idata).dropna(subset="ess_bulk") for idata in (found, nuts))
    error = np.hypot(*(table["sd"] / np.sqrt(table["ess_bulk"]) for table in (own, other)))
    scores = (own["mean"] - other["mean"]).abs() / error
    print(own["ess_bulk"].min(), scores.max())
    assert own["ess_bulk"].min() > 40
    assert (scores < 3.5).all()
