"""The density ratios that bridge sampling needs, taken while the compiled model is at hand."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import xarray as xr

from zoo.inference.engine._compile import CompiledModel

_PROPOSALS = 2000
MIN_DRAWS = 20


def bridge_ratios(
    compiled: CompiledModel, points: np.ndarray, logp: np.ndarray, seed: int, cores: int
) -> xr.Dataset:
    """The log of the model's joint density over a normal one, at draws from each.

    The first half of each chain of `points` fits the normal, and the second is scored.
    """
    half = points.shape[1] // 2
    normal = _Normal(points[:, :half].reshape(-1, compiled.size), compiled.scalars)
    rng = np.random.default_rng([seed, 1])
    seeds = rng.integers(2**63, size=min(_PROPOSALS, points[:, half:, 0].size))

    def ratio(own_seed: int) -> float:
        point = normal.draw(np.random.default_rng(own_seed))
        return compiled.density(point)[0] - float(normal.logpdf(point))

    with ThreadPoolExecutor(cores) as pool:
        proposed = np.nan_to_num(list(pool.map(ratio, seeds)), nan=-np.inf, neginf=-np.inf)
    drawn = logp[:, half:] - [normal.logpdf(chain[half:]) for chain in points]
    return xr.Dataset(
        {"at_draws": (("run", "kept"), drawn), "at_proposals": ("proposal", proposed)}
    )


class _Normal:
    """A normal law with a full covariance for the first `dense` coordinates, and none for the rest.

    Those are mostly the path's, which are standard normal by design. With thousands of them the
    noise in their moments would add up, so these are shrunk by James and Stein's rule.
    """

    def __init__(self, sample: np.ndarray, dense: int) -> None:
        self.dense = dense = dense * (len(sample) > 10 * dense)
        self.mean, self.sd = sample.mean(axis=0), sample.std(axis=0) + 1e-12
        if sample.shape[1] > dense + 20:
            parts = np.array_split(sample[:, dense:], 2)
            self.mean[dense:] = _shrunk(*(x.mean(axis=0) for x in parts))
            self.sd[dense:] = np.exp(_shrunk(*(np.log(x.std(axis=0) + 1e-12) for x in parts)))
        scores = (sample[:, :dense] - self.mean[:dense]) / self.sd[:dense]
        self.root = np.linalg.cholesky(scores.T @ scores / len(sample) + 1e-9 * np.eye(dense))

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        z = rng.normal(size=len(self.mean))
        z[: self.dense] = self.root @ z[: self.dense]
        return self.mean + self.sd * z

    def logpdf(self, x: np.ndarray) -> np.ndarray:
        z = (x - self.mean) / self.sd
        z[..., : self.dense] = z[..., : self.dense] @ np.linalg.inv(self.root).T
        log_size = np.log(self.sd).sum() + np.log(np.diag(self.root)).sum()
        return -(z**2 + np.log(2 * np.pi)).sum(axis=-1) / 2 - log_size


def _shrunk(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The mean of two independent estimates, shrunk where it is within their noise."""
    both, noise = (first + second) / 2, np.var(first - second) / 4
    spread = both - both.mean()
    signal = np.maximum(max(spread.var() - noise, 0), spread**2 - 9 * noise)
    return both.mean() + spread * signal / (signal + noise + 1e-300)
