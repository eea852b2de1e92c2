"""Pricing errors in vegas, logs or prices, which may persist and be correlated by bucket."""

import math
from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from functools import cache, cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.tensor import TensorVariable
from scipy import special
from scipy.spatial import KDTree

from custom_ops import Accumulate
from custom_ops.kernels.paths import accumulate
from zoo import pricing
from zoo.backend import Tensor, add_dimension, batched
from zoo.data import DataError, MarketData
from zoo.equations._checks import Draw, Findings, Posterior
from zoo.equations._covariance import MATRIX, bucket_correlation, pairs_of, with_parts
from zoo.equations._priors import CORRELATION, POSITIVE, REAL, Parameter, Prior, Values
from zoo.equations.observations._errors import (
    BAD_QUOTES,
    EVERY,
    ErrorModel,
    Errors,
    Pricer,
    Rows,
    centre_of_quotes,
    panel_of,
)
from zoo.equations.observations._measurement import (
    ErrorDistribution,
    Places,
    persistence_over,
    row_layout,
)
from zoo.equations.observations._observation import (
    PRICE_FLOOR,
    implied_vols,
    intrinsic_values,
    option_terms,
    vega_tangent,
    vol_with_vega_errors,
    with_vega_errors,
)

_MAX_PERSISTENCE = 0.95
_MIN_EIGENVALUE = 0.02  # of the correlation matrix; two buckets at 0.98 reach it


class _ByBucket(ErrorModel):
    """Its state is the last standardised error of each series, if the errors persist."""

    in_logs: ClassVar[bool] = False
    in_vegas: ClassVar[bool] = False
    scales = "error_ar", "error_partial", MATRIX, "error_df", "error_scale"

    @staticmethod
    @abstractmethod
    def _size(unit: float) -> tuple[str, float]:
        """What the errors are in, and their typical size for an asset of this price."""

    @classmethod
    def parameters(cls, errors: Errors, data: MarketData) -> list[Parameter]:
        # A power of ten, so that the priors do not move with the sample.
        unit = 10.0 ** round(math.log10(data.prices.iloc[0]))
        buckets, (meaning, typical) = _buckets(errors, data), cls._size(unit)
        if len(data.quotes) and errors.covariance == "full" and len(buckets) < 2:
            raise ValueError("A full covariance needs quotes in two buckets or more")
        records, uniform = [], Prior("Uniform", lower=-1, upper=1)
        if errors.student_t:
            df = Prior("Gamma", alpha=2, beta=0.1)
            records.append(
                Parameter("error_df", "pricing errors' degrees of freedom", POSITIVE, df)
            )
        if errors.regression:
            intercept = Prior("Normal", mu=0, sigma=unit / 100)
            slope = Prior("LogNormal", mu=0, sigma=0.25)
            records.append(Parameter("intercept", "of quotes on model prices", REAL, intercept))
            records.append(Parameter("slope", "of quotes on model prices", POSITIVE, slope))
        if errors.persistent:
            about = "pricing errors' persistence"
            records.append(Parameter("error_ar", about, CORRELATION, uniform))
        scale = Prior("LogNormal", mu=round(math.log(typical), 1), sigma=1.5)
        labels = None if errors.covariance == "common" else ("bucket", buckets)
        records.append(
            Parameter("error_scale", f"pricing error, in {meaning}", POSITIVE, scale, labels=labels)
        )
        if errors.covariance == "full":
            pairs = "bucket_pair", pairs_of(buckets)
            records.append(
                Parameter(
                    "error_partial", "partial correlation", CORRELATION, uniform, labels=pairs
                )
            )
        return records

    @cached_property
    def buckets(self) -> tuple[str, ...]:
        """Those of the fit."""
        is_own = self.fitted is self.data
        return (
            tuple(self.panel["bucket"].cat.categories)
            if is_own
            else _buckets(self.errors, self.fitted)
        )

    def _distribution(
        self, centre: Tensor, vega: Tensor, places: Places, p: Values
    ) -> ErrorDistribution:
        errors, is_full = self.errors, self.errors.covariance == "full"
        return ErrorDistribution(
            self.in_logs,
            pt.log(centre) if self.in_logs else centre,
            p.error_scale if errors.covariance == "common" else p.error_scale[places.bucket],
            vega if self.in_vegas else None,
            p.error_df if errors.student_t else None,
            persistence_over(p.error_ar, places.gap) if errors.persistent else None,
            bucket_correlation(p.error_partial, places.buckets) if is_full else None,
            places.rows if is_full else None,
        )

    def add_data(self) -> None:
        panel, bucket, errors = self.panel, self.bucket, self.errors
        self.date, self.group = panel["date"].to_numpy(), bucket * (errors.covariance != "common")
        rows = row_layout(panel["row"].to_numpy(), bucket)
        layout = np.array([*rows, bucket, panel["previous"], panel["gap"]])
        is_used = errors.persistent or errors.covariance != "common"
        table = pm.Data("quote_panel", layout) if is_used else pt.constant(layout[:, :0])
        self._previous = table[4].astype("int64")
        self._places = Places(len(self.buckets), table[3], table[5], table[:3].astype("int64"))

    def _in_model(self, price: Tensor, vega: Tensor, p: Values) -> ErrorDistribution:
        centre = centre_of_quotes(self.errors, price, p)
        return self._distribution(centre, vega, self._places, with_parts(p, len(self.buckets)))

    def observe(
        self, quoted: Tensor, contracts: Tensor, price: Tensor, vega: Tensor, p: Values, dim: str
    ) -> Tensor:
        if self.errors.covariance == "full":
            p = _record_covariance(p, self.buckets)
        distribution, in_logs = self._in_model(price, vega, p), self.in_logs
        tensors = {
            name: x for name, x in vars(distribution).items() if isinstance(x, TensorVariable)
        }
        if self.errors.persistent:
            tensors["previous"] = self._previous
        names = list(tensors)

        def unpack(inputs: Sequence[Tensor]) -> tuple[ErrorDistribution, Any]:
            given = dict(zip(names, inputs, strict=False))
            previous = given.pop("previous", None)
            return ErrorDistribution(in_logs, **given), previous

        def draw(contracts: Tensor, *inputs: Tensor) -> Tensor:
            distribution, previous = unpack(inputs)
            error = distribution.correlated(
                distribution.shock_distribution(distribution.location.shape)
            )
            if distribution.persistence is not None:
                error = Accumulate()(
                    error * pt.sqrt(1 - distribution.persistence**2),
                    distribution.persistence,
                    previous,
                )
            return distribution.quotes_at(error, contracts)

        def logp(value: Tensor, _: Tensor, *inputs: Tensor) -> Tensor:
            distribution, previous = unpack(inputs)
            if names == ["location", "scale"]:
                # Saved studies know a user's model by its density's graph, the size included.
                plain = pm.LogNormal if in_logs else pm.Normal
                return pm.logp(
                    plain.dist(distribution.location, distribution.scale, size=(inputs[-1],)), value
                )
            return distribution.logp(value, lambda errors: errors[previous])

        return pm.CustomDist(
            "quotes",
            contracts,
            *tensors.values(),
            pm.modelcontext(None).dim_lengths[dim],
            dist=draw,
            logp=logp,
            class_name="PricingErrors",
            observed=quoted,
            dims=dim,
        )

    def shocks(
        self, quoted: Tensor, price: Tensor, vega: Tensor, p: Values
    ) -> tuple[Tensor, float]:
        shock = self._in_model(price, vega, p).shocks(
            quoted, lambda errors: errors[self._previous]
        )[0]
        if self.errors.student_t:
            shock = pt.sign(shock) * pt.sqrt((p.error_df + 1) * pt.log1p(shock**2 / p.error_df))
        return shock, 1.0

    # The same distribution on arrays.

    @cached_property
    def _codes(self) -> np.ndarray:
        return pd.Index(self.buckets).get_indexer(self.panel["bucket"].astype(str))

    def unknown(self) -> np.ndarray:
        return (self._codes < 0) & (self.errors.covariance != "common")

    @cached_property
    def bucket(self) -> np.ndarray:
        """Each quote's, among the fit's."""
        if (unknown := self.unknown()).any():
            name = self.panel["bucket"].iloc[unknown.argmax()]
            raise DataError(f"The fit has no error scale for the bucket {name}. Select it away.")
        return self._codes

    @cached_property
    def _gap(self) -> np.ndarray:
        """The time since the last quote of each one's series. A step like the fit's counts 1."""
        fitted = len(self.fitted.prices) - 1
        steps = self.dt / np.median(self.dt[:fitted])
        steps[:fitted] = 1
        time = np.r_[0, np.where(steps > 0.6, np.round(steps), steps).cumsum()][self.panel["date"]]
        return (time - time[self.panel["previous"]]) * self.errors.persistent

    @cached_property
    def _functions(self) -> tuple[list[str], Callable[[str], Callable[..., list[np.ndarray]]]]:
        """The parameters that they take, and each function by its name."""
        records = [x for x in self.parameters(self.errors, self.fitted) if x.name in self.scales]
        p = Values(**{x.name: pt.dvector() if x.labels else pt.dscalar() for x in records})
        places = Places(len(self.buckets), pt.lvector(), pt.dvector(), pt.lmatrix())
        centre, given, vega, price = pt.dmatrix(), pt.dmatrix(), pt.dmatrix(), pt.dvector()
        inputs = [*vars(p).values(), centre, given]
        shared = [price, vega, places.bucket, places.gap, places.rows]
        distribution = self._distribution(centre, vega, places, p)
        graphs = {
            "standardised": distribution.standardised(price)[0],
            "logp": distribution.logp(price, lambda _: given).sum(axis=1),
            "decorrelated": distribution.decorrelated(given)[0],
            "correlated": distribution.correlated(given),
            "scale": (distribution.scale + 0 * price)[None],
            "persistence": (
                0 * price if distribution.persistence is None else distribution.persistence
            )[None],
        }
        return list(vars(p)), cache(lambda name: batched(inputs, [graphs[name]], shared))

    @cached_property
    def _arrays(self) -> tuple[np.ndarray, ...]:
        price, row = self.quotes["price"].to_numpy(), self.panel["row"].to_numpy()
        return price, vega_tangent(self.quotes).T, self.bucket, self._gap, row

    def _call(
        self, name: str, rows: Rows, p: Draw, centre: Any = 1.0, given: Any = 0.0
    ) -> np.ndarray:
        price, vega, bucket, gap, row = (x[rows] for x in self._arrays)
        if self.in_logs:
            centre = np.maximum(centre, PRICE_FLOOR * price)
        shape = np.broadcast_shapes(np.shape(centre), np.shape(given), (1, 1, len(price)))
        shape = (len(p["error_scale"]), *shape[1:])
        # What a function does not use stays small.
        centre, given = (
            np.broadcast_to(x, shape if np.ndim(x) else (shape[0], 1, 1)) for x in (centre, given)
        )
        is_full, (names, function) = self.errors.covariance == "full", self._functions
        layout = row_layout(row, bucket) if is_full else np.zeros((3, 0), np.int64)
        quotes = price, vega.T, bucket, gap, layout
        return function(name)(*(p[x] for x in names), centre, given, *quotes)[0]

    def persistence(self, rows: Rows, p: Draw) -> np.ndarray:
        """The share of its series' last error that each quote keeps."""
        return self._call("persistence", rows, p)

    def standardised(self, rows: Rows, centre: np.ndarray, p: Draw) -> np.ndarray:
        return self._call("standardised", rows, p, centre)

    def innovations(self, errors: np.ndarray, p: Draw) -> np.ndarray:
        kept = self.persistence(EVERY, p)[:, 0]
        fresh = (errors - kept * errors[:, self.panel["previous"]]) / np.sqrt(1 - kept**2)
        return self._call("decorrelated", EVERY, p, given=fresh[:, None])[:, 0]

    def _last(self, rows: np.ndarray, state: np.ndarray) -> np.ndarray | float:
        return state[:, :, self.panel["series"].to_numpy()[rows]] if self.errors.persistent else 0.0

    def state_after(self, count: int, pricer: Pricer, p: Draw) -> np.ndarray:
        series = self.panel["series"]
        state = np.zeros((len(p["v"]), 1, series.nunique() * self.errors.persistent))
        rows = series[:count].drop_duplicates(keep="last").index.to_numpy()
        if state.size and len(rows):
            state = self.update(rows, pricer(self.quotes.iloc[rows])[:, None], state, p)
        return state[:, 0]

    def logp(self, rows: np.ndarray, centre: np.ndarray, state: np.ndarray, p: Draw) -> np.ndarray:
        return self._call("logp", rows, p, centre, self._last(rows, state))

    def update(
        self, rows: np.ndarray, centre: np.ndarray, state: np.ndarray, p: Draw
    ) -> np.ndarray:
        if self.errors.persistent:
            state = state.copy()
            state[:, :, self.panel["series"].to_numpy()[rows]] = self.standardised(rows, centre, p)
        return state

    def draw(
        self,
        rows: np.ndarray,
        centre: np.ndarray,
        state: np.ndarray,
        p: Draw,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """None lies under the discounted intrinsic value."""
        quotes, kept = self.quotes.iloc[rows], self.persistence(rows, p)
        scale = self._call("scale", rows, p)
        mean, sd = scale * kept * self._last(rows, state), scale * np.sqrt(1 - kept**2)
        if self.in_vegas:
            error = mean + sd * self._truncated(rows, np.full(centre.shape, np.inf), p, rng)
            return with_vega_errors(quotes, centre, error)
        floor = intrinsic_values(quotes)
        if self.in_logs:
            centre, floor = (np.log(np.maximum(x, 1e-300)) for x in (centre, floor))
        shock = self._truncated(rows, (centre + mean - floor) / sd, p, rng)
        value = np.maximum(centre + mean + sd * shock, floor)
        return np.exp(value) if self.in_logs else value

    def _truncated(
        self, rows: np.ndarray, room: np.ndarray, p: Draw, rng: np.random.Generator
    ) -> np.ndarray:
        """A shock from each quote's own distribution, cut off at minus its `room`."""
        # Quote by quote, so that later ones change no earlier draw.
        uniform = 1 - rng.random(room.shape[::-1]).T
        df = p["error_df"][:, None, None] if self.errors.student_t else None
        # By the upper tail, which keeps its digits when the centre lies under the bound.
        if df is None:
            return -special.ndtri_exp(np.log(uniform) + special.log_ndtr(room))
        if self.errors.covariance != "full":
            return -special.stdtrit(df, uniform * special.stdtr(df, room))
        # A correlated shock is a sum of Student-t ones, which is not Student-t itself.
        return np.maximum(
            self._call("correlated", rows, p, given=-special.stdtrit(df, uniform)), -room
        )

    def simulated(self, p: Draw, rng: np.random.Generator) -> np.ndarray:
        kept = self.persistence(EVERY, p)
        if self.errors.student_t:
            shocks = rng.standard_t(p["error_df"][:, None, None], kept.shape)
        else:
            shocks = rng.normal(size=kept.shape)
        shocks = self._call("correlated", EVERY, p, given=shocks)
        pairs = zip(shocks[:, 0], kept[:, 0], strict=True)
        return np.array([_autoregression(*pair, self.panel["previous"]) for pair in pairs])

    @classmethod
    def simulate_market(
        cls,
        read: Callable[[np.ndarray], MarketData],
        options: pd.DataFrame,
        truth: dict[str, float],
        rng: np.random.Generator,
    ) -> MarketData:
        previous = options["previous"].to_numpy()
        kept = truth.get("error_ar", 0.0) * (previous != np.arange(len(options)))
        error = truth["error_scale"] * _autoregression(rng.normal(size=len(kept)), kept, previous)
        k, maturity, vol = options[["log_moneyness", "maturity", "implied_vol"]].to_numpy().T
        vol = vol_with_vega_errors(k, maturity, vol, error * cls.in_vegas)
        price = options["forward"].to_numpy() * pricing.black(
            1, np.exp(k), maturity, vol, call=k >= 0
        )
        return read(price if cls.in_vegas else cls._moved(price, error))

    @classmethod
    def _moved(cls, price: np.ndarray, error: np.ndarray) -> np.ndarray:
        return price * np.exp(error) if cls.in_logs else price + error

    def prior_graph(self, variable: Tensor) -> tuple[Tensor, dict[Tensor, Tensor]]:
        # Ranks are uniform only if the data follow the density, which has no lower bound.
        contracts = variable.owner.op.dist_params(variable.owner)[0]
        return variable, {} if self.in_vegas else {contracts: contracts[-1].set(-np.inf)}

    def prior_quotes(
        self, drawn: np.ndarray, p: Mapping[str, Any], rng: np.random.Generator
    ) -> pd.DataFrame:
        vol = implied_vols(self.quotes, drawn)
        if self.in_vegas and not (vol > 0).all():
            raise DataError("The parameters drawn give some option no usable price.")
        vol = np.where(vol > 0, vol, self.quotes["implied_vol"])
        return self.quotes.assign(price=drawn, implied_vol=vol, bid=np.nan, ask=np.nan)

    @cached_property
    def _fitted_places(self) -> KDTree:
        quotes = self.fitted.quotes
        return KDTree(_places(quotes["delta"], quotes["maturity"]))

    def lasting_scale(self, options: pd.DataFrame, vols: np.ndarray, p: Draw) -> np.ndarray:
        if self.errors.covariance == "common":
            return p["error_scale"][:, None]
        forward, strike, maturity, _ = option_terms(options)
        delta = pricing.delta(forward, strike, maturity, np.median(vols, axis=0))
        # The bucket of the nearest fitted quote, since an option's own may have been empty.
        return p["error_scale"][
            :, self._codes[self._fitted_places.query(_places(delta, maturity))[1]]
        ]

    def vols_at(
        self, options: pd.DataFrame, centre: np.ndarray, vols: np.ndarray, errors: np.ndarray
    ) -> np.ndarray:
        if self.in_vegas:
            return super().vols_at(options, centre, vols, errors)
        vols = implied_vols(options, self._moved(centre, errors))
        return np.nan_to_num(vols, nan=np.finfo(float).max)

    def advice(self, check: str) -> str:
        if check == "tails":
            if self.errors.student_t:
                return BAD_QUOTES
            return "Use errors=zoo.Errors(student_t=True), and look for bad quotes."
        lasting = ", or errors=zoo.Errors(persistent=True)" * (not self.errors.persistent)
        own = {
            "persistence": f'Use the default errors, "surface"{lasting}.',
            "spread": 'Use errors="surface", whose noise grows with the spread.',
        }
        return own.get(check, "") + ' For index options, try zoo.svj(data, preset="market").'

    def assumptions(self, fit: Posterior) -> Findings:
        measures, cautions = dict[str, float](), list[str]()
        if self.errors.persistent and fit.median("error_ar") > _MAX_PERSISTENCE:
            cautions.append(
                "The pricing errors hardly revert, so they act as a second factor, and the quotes "
                "say little about the level of the variance. One factor does not fit these quotes. "
                "To keep the errors short-lived, give error_ar a prior with an upper bound, such "
                "as 0.9."
            )
        if "error_correlation" in fit.idata["posterior"]:
            matrices = fit.idata["posterior"]["error_correlation"].to_numpy()
            measures["least_eigenvalue"] = least = np.median(np.linalg.eigvalsh(matrices)[..., 0])
            caution = (
                "The errors' correlation matrix is nearly singular (its least eigenvalue is "
                f"{least:.2g}). Some mix of quotes then counts as almost exact, and outweighs the "
                'returns. Use fewer buckets, or covariance="diagonal".'
            )
            cautions += [caution] * bool(least < _MIN_EIGENVALUE)
        return measures, cautions


class VegaErrors(_ByBucket):
    """The price error over the quote's vega, which is about an error in implied volatility."""

    kind, in_vegas = "vega", True

    @staticmethod
    def _size(unit: float) -> tuple[str, float]:
        return "volatility", 0.01


class LogErrors(_ByBucket):
    """The error in the log of the price."""

    kind, in_logs = "log", True

    @staticmethod
    def _size(unit: float) -> tuple[str, float]:
        return "log price", 0.1


class PriceErrors(_ByBucket):
    """The error in the price."""

    kind, takes_regression = "price", True

    @staticmethod
    def _size(unit: float) -> tuple[str, float]:
        return "price", unit / 1000


def _buckets(errors: Errors, data: MarketData) -> tuple[str, ...]:
    """The names of those that hold a quote."""
    return tuple(panel_of(errors, data)["bucket"].cat.categories)


def _autoregression(shocks: np.ndarray, kept: np.ndarray, previous: ArrayLike) -> np.ndarray:
    """Stationary errors, each of which keeps a share of its `previous` one."""
    return accumulate(shocks * np.sqrt(1 - kept**2), np.array(kept), np.array(previous))


def _places(delta: ArrayLike, maturity: ArrayLike) -> np.ndarray:
    """Options as points whose distances say how alike their errors are."""
    return np.c_[delta, np.log(maturity) / 4]


def _record_covariance(p: Values, buckets: tuple[str, ...]) -> Values:
    """Name the correlations and any matrix's parts in the current model, and add those to p."""
    dims = add_dimension("bucket", buckets), add_dimension("other_bucket", buckets)
    if MATRIX in vars(p):
        p = with_parts(p, len(buckets))
        pairs = add_dimension("bucket_pair", pairs_of(buckets))
        p.error_scale = pm.Deterministic("error_scale", p.error_scale, dims=dims[0])
        p.error_partial = pm.Deterministic("error_partial", p.error_partial, dims=pairs)
    correlation = bucket_correlation(p.error_partial, len(buckets))
    pm.Deterministic("error_correlation", correlation, dims=dims)
    return p
