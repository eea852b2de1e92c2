"""`fit`: from a model to a checked posterior."""

from contextlib import suppress
from typing import Any

import numpy as np
import proclimits
import pymc as pm
import xarray as xr
from joblib import cpu_count

from zoo._process import warn
from zoo._progress import say
from zoo.backend import own_settings
from zoo.blocks import (
    Specification,
    assemble,
    changed_data,
    is_as_built,
    specification_of,
    with_independent_errors,
)
from zoo.data import MarketData, whole
from zoo.equations.observations import persists
from zoo.results import FitWarning, diagnose, salvaging
from zoo.sampling._sample import sample

# Whether a fit's draws will fit in memory.


# The sampler's points are held three times over, and the checks copy the path twice.
_PER_DATE, _PER_QUOTE = 6 * 8, 4


def check_memory(data: MarketData, draws: int, tune: int, chains: int) -> None:
    """Refuse at once a fit that would run out of memory, perhaps hours later."""
    each = _PER_DATE * len(data.prices) + _PER_QUOTE * len(data.quotes)
    needed, limit = chains * (draws * each + 16 * tune * len(data.prices)), _limit()
    if needed > 0.8 * limit:
        raise MemoryError(
            f"The draws would take about {needed / 2**30:,.1f} GiB, and this process may use "
            f"{limit / 2**30:,.1f}. Thin the data, as with every='W-WED' or per_expiry=3, or keep "
            f"fewer draws, as with draws={max(int(0.5 * draws * limit / needed), 1)}."
        )


def _limit() -> float:
    """The machine's memory in bytes, or that of the container or batch job if it is less."""
    budget = proclimits.get_memory_budget()
    limits = [budget.limit if budget else proclimits.get_machine_memory_bytes() or np.inf]
    with suppress(ImportError):
        import resource  # Windows has none

        # Some schedulers limit the address space instead. No limit reads as -1.
        limits += [x for x in resource.getrlimit(resource.RLIMIT_AS) if x > 0]
    return min(limits)


# `fit`: from a model to a checked posterior.


DEFAULTS = {"draws": 1000, "chains": 4, "tune": 300}
_TUNE = {"nuts": DEFAULTS["tune"], "metropolis": 1000, "paper": 1000}


@own_settings
def fit(
    model: pm.Model,
    draws: int = DEFAULTS["draws"],
    chains: int = DEFAULTS["chains"],
    random_seed: int | None = None,
    sampler: str = "nuts",
    *,
    tune: int | None = None,
    target_accept: float | None = None,
    cores: int | None = None,
    progressbar: bool = True,
    stand_in: bool = True,
    retry: bool = True,
) -> xr.DataTree:
    """Sample a model's posterior, and warn in plain words if the result cannot be trusted.

    Parameters
    ----------
    model : pymc.Model
        A zoo model, possibly extended or changed by `pm.do`, or your own from `zoo.blocks`.
    draws, chains : int
        Draws to keep from each chain, and the number of chains.
    random_seed : int, optional
        The same seed gives the same draws on the same machine. The seed used is recorded.
    sampler : {"nuts", "metropolis", "paper"}
        nutpie's No-U-Turn sampler; `zoo.steps.metropolis_scheme`, which takes no gradient and so
        allows discrete variables and any pricer; or the scheme of the model's paper, which needs
        ten to a thousand times the draws. That takes independent errors, unless others were named.
    tune : int, optional
        Warm-up steps for each chain. The default is 300 for NUTS, and otherwise 1,000.
    target_accept : float, optional
        For NUTS. Higher values take smaller steps and diverge less. The default is 0.9 with quotes,
        or 0.95 for two factors and 0.98 for SVCJ. Without quotes, it is 0.97 for under 2,000 dates
        (500 if log-linear), and 0.85 for more.
    cores : int, optional
        Chains to run at once. The default is every core.
    progressbar : bool
        Whether to show progress.
    stand_in : bool
        Sample with polynomials in place of the pricer. The true pricer checks them at the draws,
        and takes over if they could move any mean by 0.05 standard deviations.
    retry : bool
        Run NUTS once or twice more, and say so, if only a smaller step or more draws are missing.
        Longer chains are thinned to `draws`, which must be 1,000 or more over all the chains. A
        zoo model is also fitted again with exact steps or a finer mesh, if it needs them.

    Returns
    -------
    xarray.DataTree
        ArviZ's groups, with the pointwise `log_likelihood` of the quotes and the `log_prior` and
        `prior` draws of the parameters, and a `market` group with the data. Its attributes record
        the model, priors, settings and versions.

    Raises
    ------
    MemoryError
        At once, if the draws would not fit in memory.

    Warns
    -----
    FitWarning
        If `diagnose` finds a problem or has a caution.

    Examples
    --------
    >>> idata = zoo.fit(zoo.heston(zoo.example("simulated")), random_seed=1)  # doctest: +SKIP
    """
    if not isinstance(model, pm.Model) or not model.free_RVs:
        raise ValueError(
            "fit needs a PyMC model with something to sample, such as zoo.heston(data)"
        )
    options = draws, chains, sampler, tune, target_accept, random_seed, cores
    settings = checked_settings(spec := specification_of(model), *options)
    notes = []
    if sampler == "paper" and spec and (papers := _for_the_papers(model, spec)):
        model, notes = papers, ['The paper\'s sampler fitted the model with errors="vega".']
    idata = sample(
        model, settings, progressbar, stand_in=bool(stand_in), retry=bool(retry), notes=notes
    )
    for message in verdict(idata, progressbar):
        warn(message, FitWarning)
    return idata


def _for_the_papers(model: pm.Model, spec: Specification) -> pm.Model | None:
    """A zoo model with independent errors, if it has ones that persist only by default."""
    is_default = persists(spec.errors) and not spec.are_errors_given
    can_be_built = is_as_built(model) and not changed_data(model)
    return assemble(with_independent_errors(spec)) if is_default and can_be_built else None


def verdict(idata: xr.DataTree, shown: bool = False) -> list[str]:
    """What to warn of, if anything."""
    messages: list[str] = []
    with salvaging("the diagnosis", messages):
        diagnosis, seconds = diagnose(idata), idata["posterior"].attrs["sampling_time"]
        messages += [str(diagnosis)] * bool(diagnosis.problems or diagnosis.cautions)
        say(f"Sampled in {seconds:.0f} s. {diagnosis._headline()}", shown)
    return messages


def checked_settings(
    spec: Specification | None,
    draws: int,
    chains: int,
    sampler: str,
    tune: int | None,
    target_accept: float | None,
    seed: int | None,
    cores: int | None,
) -> dict[str, Any]:
    """The arguments of `fit`, with the defaults filled in."""
    if sampler not in _TUNE:
        raise ValueError(f'sampler must be "nuts", "metropolis" or "paper", not {sampler!r}')
    tune = _TUNE[sampler] if tune is None else tune
    if seed is None:
        seed = int(np.random.default_rng().integers(2**32))
    cores = cpu_count() if cores is None else cores
    counts = {"draws": draws, "chains": chains, "tune": tune, "cores": cores, "random_seed": seed}
    least = {"random_seed": 0, "tune": 10}
    counts = {name: whole(name, value, least.get(name, 1)) for name, value in counts.items()}
    if spec:
        check_memory(spec.data, counts["draws"], counts["tune"], counts["chains"])
    if sampler != "nuts":
        if target_accept is not None:
            raise ValueError('target_accept is for sampler="nuts"')
        return {"sampler": sampler, **counts}
    if target_accept is None:
        target_accept = spec.geometry.target_accept if spec else 0.9
        if spec and spec.data.quotes.empty:
            # Few returns leave a wide posterior far from normal, but then short steps are cheap.
            target_accept = 0.97 if len(spec.data.prices) < spec.geometry.few_dates else 0.85
    if not 0 < target_accept < 1:
        raise ValueError(f"target_accept must lie between 0 and 1, not {target_accept!r}")
    return {"sampler": sampler, "target_accept": float(target_accept), **counts}
