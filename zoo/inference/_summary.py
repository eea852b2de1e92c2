"""A fit's parameters, without its path."""

from collections.abc import Iterable, Sequence
from itertools import product
from typing import Any

import arviz_stats
import numpy as np
import pandas as pd
import xarray as xr

from zoo.backend import own_settings
from zoo.inference._record import Fit, given_value


def parameter_draws(
    idata: xr.DataTree, fixed: Iterable[str] = (), order: Iterable[str] = ()
) -> dict[str, np.ndarray]:
    """The (chain, draw) array of each parameter, or of each element of a vector of them."""
    _require_posterior(idata)
    arrays = dict(idata["posterior"].data_vars.items())
    for name in fixed:
        if (value := given_value(idata, name)) is not None:
            arrays[name] = value.expand_dims(("chain", "draw"))
    draws: dict[str, np.ndarray] = {}
    for name in dict.fromkeys([*(name for name in order if name in arrays), *arrays]):
        values = arrays[name].transpose("chain", "draw", ...)
        if is_parameter(values):
            labels = element_names(str(name), [values[dim].to_numpy() for dim in values.dims[2:]])
            elements = values.to_numpy().reshape(*values.shape[:2], -1)
            draws |= {label: elements[..., i] for i, label in enumerate(labels)}
    return draws


def element_names(name: str, axes: Sequence[Iterable[Any]]) -> list[str]:
    """A name for each element of a variable whose axes have these labels."""
    return [f"{name}[{', '.join(map(str, at))}]" if at else name for at in product(*axes)]


def is_parameter(values: xr.DataArray) -> bool:
    return not any(str(dim).endswith(("date", "quote", "other_bucket")) for dim in values.dims)


def parameters(idata: xr.DataTree) -> xr.DataTree:
    """A fit with only its parameters in the posterior, for ArviZ's plots and tables.

    Those would otherwise have a panel or a row for the variance on each date.

    Examples
    --------
    >>> az.plot_trace(zoo.parameters(idata))  # doctest: +SKIP
    """
    _require_posterior(idata)
    groups = {name: group.to_dataset() for name, group in idata.children.items()}
    for name in {"posterior", "prior", "warmup_posterior"} & set(groups):
        groups[name] = groups[name][
            [x for x, values in groups[name].items() if is_parameter(values)]
        ]
    return xr.DataTree.from_dict(
        {x: groups[x] for x in groups if x not in ("market", "terms", "bridge")}
    )


def _require_posterior(idata: xr.DataTree) -> None:
    if not isinstance(idata, xr.DataTree) or "posterior" not in idata:
        raise ValueError("This needs a fit: a DataTree with a posterior group")


def describe_draws(draws: np.ndarray) -> dict[str, float]:
    low, median, high = np.quantile(draws, [0.05, 0.5, 0.95])
    row = {"mean": draws.mean(), "sd": draws.std(), "q05": low, "q50": median, "q95": high}
    if np.ptp(draws) > 0 and draws.shape[1] >= 8:
        # One chain is judged by its halves.
        chains = draws if len(draws) > 1 else draws[0, : draws.size // 2 * 2].reshape(2, -1)
        with np.errstate(all="ignore"):
            row["ess_bulk"] = arviz_stats.ess(draws, method="bulk")
            row["ess_tail"] = arviz_stats.ess(draws, method="tail", prob=(0.05, 0.95))
            row["r_hat"] = arviz_stats.rhat(chains)
    return {name: float(value) for name, value in row.items()}


@own_settings
def summary(idata: xr.DataTree) -> pd.DataFrame:
    """The parameter table: one row for each parameter, fixed ones included.

    The columns are `mean`, `sd`, the quantiles `q05`, `q50` and `q95`, `ess_bulk`, `ess_tail` and
    `r_hat`, and `truth` for simulated data. Parameters are annual and decimal.

    Examples
    --------
    >>> zoo.summary(idata).loc["rho", ["q05", "q95"]]  # doctest: +SKIP
    """
    fit = Fit(idata) if Fit.is_recorded(idata) else None
    draws = (
        parameter_draws(idata, fit.fixed, fit.description["priors"])
        if fit
        else parameter_draws(idata)
    )
    columns = ["mean", "sd", "q05", "q50", "q95", "ess_bulk", "ess_tail", "r_hat"]
    index = pd.Index(list(draws), name="parameter")
    table = pd.DataFrame(map(describe_draws, draws.values()), index, columns, dtype=float)
    if fit and fit.data.truth:
        table.insert(
            0, "truth", [fit.data.truth.get(name.partition("[")[0], np.nan) for name in index]
        )
    return table
