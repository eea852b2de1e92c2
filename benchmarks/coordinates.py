"""A short Heston fit: its cost in QuantLib's passes, and beside the papers' coordinates."""

import time
import warnings

import numpy as np
import nutpie
from nutpie.compiled_pyfunc import from_pyfunc
from pymc.distributions import transforms
from pymc.model.transform.conditioning import change_value_transforms

import zoo
from benchmarks.common import best_time, least_ess, option_panel
from benchmarks.pricing import fastest_quantlib, posterior_panel
from zoo.inference.engine._compile import CompiledModel

SETTINGS = {"draws": 120, "tune": 100, "chains": 2}
NAMES = ["mu", "kappa", "theta", "sigma", "rho", "lam", "error_scale"]


class LogOfPath(transforms.LogTransform):
    ndim_supp = 1

    def log_jac_det(self, value, *inputs):
        return value.sum()


def in_the_papers_coordinates(data: zoo.MarketData) -> CompiledModel:
    """The same model and Op, under PyMC's usual transforms. It starts at the pilot fit's mode."""
    model = zoo.heston(data)
    usual = {"mu": None, "lam": None, "rho": transforms.Interval(-1, 1), "v": LogOfPath()}
    changes = {rv: usual.get(rv.name, transforms.log) for rv in model.free_RVs}
    return CompiledModel(change_value_transforms(model, changes))


def plain_nuts(compiled: CompiledModel) -> tuple[float, int]:
    """The least ESS, and the gradients with the warm-up, of nutpie on its defaults."""
    target = from_pyfunc(
        compiled.size,
        lambda: compiled.density,
        lambda *_: lambda point: {"point": point.copy()},
        [compiled.start().dtype],
        [(compiled.size,)],
        ["point"],
        make_initial_point_fn=lambda _: compiled.start(),
    )
    trace = nutpie.sample(target, seed=1, progress_bar=False, **SETTINGS)
    records = [list(map(compiled.record, x)) for x in trace["posterior"]["point"].to_numpy()]
    places = {name: compiled.recorded.index(name) for name in NAMES}
    draws = {name: np.array([[x[i] for x in row] for row in records]) for name, i in places.items()}
    steps = sum(int(trace[x]["n_steps"].sum()) for x in ("sample_stats", "warmup_sample_stats"))
    return least_ess(draws, NAMES), steps


def main() -> None:
    warnings.simplefilter("ignore", zoo.FitWarning)
    data = option_panel()
    zoo.fit(zoo.heston(data), 10, 1, tune=10, progressbar=False)  # fills the caches
    began = time.process_time()
    idata = zoo.fit(zoo.heston(data), random_seed=1, progressbar=False, **SETTINGS)
    seconds, ess = time.process_time() - began, least_ess(idata["posterior"], NAMES)
    statistics = idata["sample_stats"]
    steps = int(statistics["n_steps"].sum()) + statistics.attrs["warmup_gradients"]
    one_pass = best_time(fastest_quantlib(*posterior_panel(data, idata)))
    print(f"svzoo: ESS {ess:.0f} in {seconds:.1f} CPU s, with its pilot fit, warm-up and checks")
    print(f"    {steps / ess:.1f} gradients each; as long as {seconds / one_pass:.0f} passes")

    compiled = in_the_papers_coordinates(data)
    began = time.process_time()
    their_ess, steps = plain_nuts(compiled)
    theirs = time.process_time() - began
    print(f"The papers' coordinates: ESS {their_ess:.0f} in {theirs:.0f} CPU s, sampling alone")
    print(f"    {steps / their_ess:.0f} gradients each")
    print(f"svzoo has {ess / seconds * theirs / their_ess:.0f} times the ESS per second")
