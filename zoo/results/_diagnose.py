"""A fit's parameters, and whether it can be trusted."""

import json
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import product
from typing import Any

import arviz_stats
import numpy as np
import pandas as pd
import scipy
import xarray as xr
from arviz_stats.base import array_stats

from zoo.backend import own_settings
from zoo.blocks import Specification
from zoo.equations import prior_draws
from zoo.results._record import Fit, given_value

# A fit's parameters, without its path.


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
        {x: groups[x] for x in groups if x not in ("market", "terms", "series", "bridge")}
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
        truth = np.array([fit.data.truth.get(x.partition("[")[0], np.nan) for x in index], float)
        errors = index.str.startswith("error_")
        if np.isnan(truth[errors]).any():  # another error model, whose scale means something else
            truth[errors] = np.nan
        table.insert(0, "truth", truth)
    return table


# How far the data move each parameter from its prior.


BARELY = 0.12
"""A normal law gets this far by moving 0.3 of its spread, or by shrinking to 0.6 of it."""


def prior_distances(idata: xr.DataTree, spec: Specification) -> dict[str, float]:
    """The greatest gap between each scalar's prior and posterior distribution functions."""
    distances, posterior = {}, idata["posterior"]
    for record in spec.parameters:
        if record.name in posterior and not (record.labels or record.limit):
            prior = prior_draws(record, spec.priors[record.name], 20_000)
            if len(prior) > 500:
                drawn = np.ravel(posterior[record.name])
                distances[record.name] = float(
                    scipy.stats.ks_2samp(prior, drawn, method="asymp")[0]
                )
    return distances


def far_from_priors(idata: xr.DataTree, prior: Mapping[str, np.ndarray]) -> list[str]:
    """A caution if any scalar's median lies beyond all these draws from its prior."""
    found = []
    for name, drawn in prior.items():
        median, least, most = float(idata["posterior"][name].median()), drawn.min(), drawn.max()
        if drawn.ndim == 1 and least < most and not least <= median <= most:
            low, high = np.quantile(drawn, [0.025, 0.975])
            found.append(f"{name} is {median:.3g} (prior {low:.3g} to {high:.3g})")
    caution = (
        f"The posterior lies far out in the prior: {', '.join(found[:4])}. The model may be "
        "mimicking something that it lacks, or the prior may not suit these data and be pulling on "
        "the estimate. Check that the value makes sense, and then widen the prior or fix it."
    )
    return [caution] * bool(found)


# Whether a fit can be trusted.


MAX_R_HAT = 1.01
MIN_ESS = 400
# Among thousands of dates a few exceed 1.01 by chance alone.
_MAX_PATH_R_HAT = 1.05


class FitWarning(UserWarning):
    """A fit has not converged, or rests on an approximation that is outside its range."""


@dataclass(frozen=True, kw_only=True)
class Diagnosis:
    """What `diagnose` found. Printing it gives the verdict in plain words."""

    r_hat: float
    """The largest over the parameters."""
    ess: float
    """The smallest bulk effective sample size over the parameters."""
    divergences: int
    problems: tuple[str, ...]
    """Why the draws may not represent the posterior, and what to try."""
    cautions: tuple[str, ...]
    """Where the model's own assumptions are strained, however well it was sampled."""
    measures: dict[str, float]
    """The figures behind those checks, such as `pricer_error`."""
    prior_distances: dict[str, float]
    """How far each parameter's posterior is from its prior, from 0 to 1 (Kolmogorov's distance)."""
    notes: tuple[str, ...] = ()
    """What the sampler did of its own accord: a second run, or giving up its surrogate prices."""
    expected: dict[str, tuple[float, float]] = field(default_factory=dict)
    """For the `measures` that are posterior predictive checks: the range in which each passes."""

    @property
    def misfits(self) -> list[str]:
        """The checks that fail. Each has one of the `cautions`."""
        ranges = self.expected.items()
        return [name for name, (low, high) in ranges if not low <= self.measures[name] <= high]

    @property
    def model_fits(self) -> bool | None:
        """Whether the model passes all its checks, or None if none was made."""
        return not self.misfits if self.expected else None

    @property
    def barely_moved(self) -> list[str]:
        """The parameters whose estimates are little more than their priors."""
        return [name for name, distance in self.prior_distances.items() if distance < BARELY]

    @property
    def converged(self) -> bool:
        return not self.problems

    def _headline(self) -> str:
        verdict = "Converged" if self.converged else "NOT converged"
        text = f"{verdict}: R-hat {self.r_hat:.3f}, ESS {self.ess:,.0f}, "
        text += f"{self.divergences} divergences."
        if self.model_fits:
            text += f"\nThe model fits: it passes all {len(self.expected)} checks against the data."
        elif self.misfits:
            counts = f"{len(self.misfits)} of {len(self.expected)}"
            text += f"\nThe model does NOT fit: it fails {counts} checks against the data."
        if (share := self.measures.get("law_share")) is not None:
            text += f"\nThe dynamics explain {share:.0%} of the smiles' shape, and errors the rest."
        if (ar := self.measures.get("error_autocorrelation")) is not None:
            text += f"\nPricing errors have an autocorrelation of {ar:.2f} from date to date."
        if self.barely_moved:
            text += (
                f"\nThe data barely move these from their priors: {', '.join(self.barely_moved)}."
            )
        return "\n".join([text, *self.notes])

    def __str__(self) -> str:
        return "\n- ".join([self._headline(), *self.problems, *self.cautions])


@own_settings
def diagnose(idata: xr.DataTree) -> Diagnosis:
    """Check a fit: R-hat at most 1.01 and bulk ESS at least 400 for every parameter, chains that
    agree on the variance path, and no divergence.

    Whether the model fits the data is judged apart, by posterior predictive checks.

    Returns an object with `converged`, `r_hat`, `ess`, `divergences`, `problems`, `model_fits`,
    `misfits`, `expected`, `cautions`, `notes`, `measures`, `prior_distances` and `barely_moved`.

    Examples
    --------
    >>> print(zoo.diagnose(idata))  # doctest: +SKIP
    Converged: R-hat 1.002, ESS 4,512, 0 divergences.
    """
    table, posterior = summary(idata).dropna(subset="r_hat"), idata["posterior"]
    length = posterior.sizes["draw"]
    path = _log_paths(posterior)
    if table.empty and path is not None:
        # With every parameter fixed, the path is all there is to judge.
        row = describe_draws(path.mean(axis=-1))
        table = pd.DataFrame([row], ["the path's level"], table.columns).dropna(subset="r_hat")

    problems = []
    if table.empty:
        problems.append("The chains are too short to judge, or never moved. Ask for more draws.")
    if len(bad := table["r_hat"][table["r_hat"] > MAX_R_HAT]):
        problems.append(
            f"The chains disagree about {_names(bad)}: R-hat reaches {bad.max():.3f}, and should "
            f"be at most {MAX_R_HAT}. Try more draws and a longer warm-up (tune=1000). If it "
            "stays above 1.1, the posterior may have several modes: tighten or fix a prior."
        )
    if len(bad := table["ess_bulk"][table["ess_bulk"] < MIN_ESS]):
        wanted = 100 * np.ceil(1.5 * length * MIN_ESS / bad.min() / 100)
        problems.append(
            f"There are too few independent draws of {_names(bad)}: the effective sample size is "
            f"down to {bad.min():.0f}, and should be at least {MIN_ESS}. Try draws={wanted:.0f}."
        )
    if (
        path is not None
        and length >= 8
        and not (worst := _split_r_hat(path).max()) <= _MAX_PATH_R_HAT
    ):
        problems.append(
            f"The chains disagree about the variance on some dates (R-hat {worst:.2f}). Try more "
            "draws, and look for bad prices or quotes."
        )
    statistics = idata.children.get("sample_stats", xr.DataTree())
    divergences = int(statistics["diverging"].sum()) if "diverging" in statistics else 0
    if divergences:
        problems.append(
            f"{divergences} of {length * posterior.sizes['chain']:,} steps diverged, so the "
            "sampler may have missed part of the posterior. Try target_accept=0.99. If that "
            "fails, look for bad prices, or tighten the priors of sigma and rho."
        )
    sampling = json.loads(idata.attrs.get("svzoo_sampling", "{}"))
    expected = json.loads(idata.attrs.get("svzoo_expected", "{}"))
    return Diagnosis(
        r_hat=float(table["r_hat"].max()),
        ess=float(table["ess_bulk"].min()),
        divergences=divergences,
        problems=(*problems, *sampling.get("problems", ())),
        cautions=tuple(json.loads(idata.attrs.get("svzoo_cautions", "[]"))),
        measures=json.loads(idata.attrs.get("svzoo_measures", "{}")) | sampling.get("measures", {}),
        expected={name: (low, high) for name, (low, high) in expected.items()},
        notes=tuple(sampling.get("notes", ())),
        prior_distances=json.loads(idata.attrs.get("svzoo_prior_distances", "{}")),
    )


def _log_paths(posterior: Any) -> np.ndarray | None:
    """Every variance path end to end, as (chain, draw, date)."""
    paths = [
        np.log(x.transpose("chain", "draw", ...).to_numpy()).reshape(
            x.sizes["chain"], x.sizes["draw"], -1
        )
        for name, x in posterior.data_vars.items()
        if (name.rpartition("::")[2], x.ndim) in (("v", 3), ("factors", 4)) and not is_parameter(x)
    ]
    return np.concatenate(paths, axis=-1) if paths else None


def _names(bad: pd.Series) -> str:
    return ", ".join(bad.index[:6]) + (f" and {len(bad) - 6} more" if len(bad) > 6 else "")


def _split_r_hat(draws: np.ndarray) -> np.ndarray:
    """R-hat without ranks, which would take longer on a long path than sampling it did."""
    with np.errstate(all="ignore"):
        return array_stats.rhat(draws, chain_axis=0, draw_axis=1, method="split")
