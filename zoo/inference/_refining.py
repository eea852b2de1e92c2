"""Building a model again where its fit shows that one of its approximations is too coarse."""

from contextlib import suppress
from dataclasses import replace

import pymc as pm
import xarray as xr

from zoo.backend import GRAPHS
from zoo.blocks import Specification, assemble, changed_data, is_as_built, specification_of
from zoo.inference._diagnose import diagnose
from zoo.inference.checks import MAX_PRICER_SHARE, MAX_REVERSION


def refined(model: pm.Model, idata: xr.DataTree) -> tuple[pm.Model, list[str]] | None:
    """The same model with exact steps or a finer mesh, and a note on each change.

    It is None if the fit needs neither. A model that a user wrote or changed cannot be built again.
    """
    spec = specification_of(model)
    if not (spec and is_as_built(model)) or changed_data(model):
        return None
    measures, notes = diagnose(idata).measures, []
    reversion = measures.get("reversion_per_step", 0)
    if reversion > MAX_REVERSION.get(spec.transition, 1) and _takes_exact_steps(spec):
        spec = replace(spec, transition="exact")
        notes.append(
            f"One step covered {reversion:.0%} of the variance's way back to its mean, so the "
            'model was fitted again with transition="exact".'
        )
    if measures.get("pricer_share", 0) > MAX_PRICER_SHARE and (law := spec.law.with_finer_mesh()):
        spec = replace(spec, law=law)
        notes.append(
            f"The pricer was off by {100 * measures['pricer_error']:.2g} volatility points on some "
            f"dates, so the model was fitted again with refinement={law.record()['refinement']:g}."
        )
    with GRAPHS:
        return (assemble(spec), notes) if notes else None


def _takes_exact_steps(spec: Specification) -> bool:
    if spec.is_transition_given or "exact" not in spec.law.transitions:
        return False
    with suppress(ValueError):
        spec.law.check_extras(spec.priors, "exact")
        return bool(replace(spec, transition="exact").make_transition())
    return False
