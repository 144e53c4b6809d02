"""Means, quantiles and their errors, from independent scramblings."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from fdbsde.formulas import Array
from fdbsde.studies import NettingSet

from .exposures import INNER, MEAN, REVALUATION, RULE, SPREAD, STEPS, Sizes, Sums

SCRAMBLINGS = 16
# Student's t at 97.5%, for that many.
_SCORE = 2.1314
# A quantity that is tiny beside the spread of the values is aimed at as if it were this share of that spread.
_LEAST_PEAK = 0.02
# The quantities that only the margined paths give.
OF_MARGIN = ("initial_margin", "mva")


class Quantity(NamedTuple):
    """Values, the `parts` of their errors by cause, and the `spread` of what they are taken from."""

    value: Array
    parts: dict[str, Array]
    spread: Array

    @property
    def error(self) -> Array:
        return np.sum(list(self.parts.values()), axis=0)

    def excess(self, accuracy: float, part: str | None = None) -> float:
        """The largest ratio of the error, or of a part of it, to the accuracy that is asked."""
        peak = max(np.abs(self.value).max(), _LEAST_PEAK * self.spread.max())
        return float((self.parts[part] if part else self.error).max() / (accuracy * peak or math.inf))


def _standard_error(by_scrambling: Array) -> Array:
    return by_scrambling.std(axis=0, ddof=1) / math.sqrt(len(by_scrambling))


def _mean(parts: Array, paths: int, cells: Array | float = 0.0) -> Quantity:
    """A mean from its parts (scramblings, ..., parts), and the part `RULE` by cell.

    The midpoint rule is extrapolated at second order, and the bias of the inner scenarios at first.
    """
    values, means = parts[..., MEAN] - parts[..., RULE] / 8 - parts[..., INNER], parts.mean(axis=0)
    # A rare exposure may be on no path, so one path's worth counts as noise too.
    sampling = np.hypot(_SCORE * _standard_error(values), means[..., SPREAD] / (SCRAMBLINGS * paths))
    # The size of the extrapolation also covers order 1.5, as beside a maturity. Its parts in the cells may cancel.
    time = np.maximum(np.abs(means[..., RULE]), np.linalg.norm(cells)) / 8
    # A step that is long beside 1 / intensity converges at first order at best, so all of its change counts.
    time = time + np.abs(means[..., STEPS])
    errors = {"sampling": sampling, "revaluation": means[..., REVALUATION], "time": time}
    return Quantity(values.mean(axis=0), errors | {"inner scenarios": np.abs(means[..., INNER])}, means[..., SPREAD])


def _quantile(samples: Array, share: float) -> Quantity:
    """The quantile of the exposure, from samples (scramblings, 3, dates, paths).

    Its interval is that of the share of paths below it, which the scramblings measure, turned into values.
    """
    found = np.zeros((4, samples.shape[2]))
    for date, (own, *others) in enumerate(samples.transpose(2, 1, 0, 3)):
        doubt = _SCORE * _standard_error((own <= np.quantile(own, share)).mean(axis=1)) + 1 / own.size
        low, value, high = np.quantile(own, np.clip([share - doubt, share, share + doubt], 0, 1)).clip(0)
        changes = (abs(max(np.quantile(each, share), 0) - value) for each in others)
        found[:, date] = value, max(high - value, value - low), *changes
    errors = {"sampling": found[1], "revaluation": found[2], "time": 0 * found[0], "inner scenarios": found[3]}
    return Quantity(found[0], errors, samples[:, 0].std(axis=(0, 2)))


def quantities(netting: NettingSet, sums: list[Sums], sizes: Sizes) -> dict[str, Quantity]:
    profile, adjustments, cells, samples = (np.array([each[k] for each in sums]) for k in range(4))
    found = {"epe": _mean(profile[:, :, 0], sizes.paths), "ene": _mean(profile[:, :, 1], sizes.paths)}
    found["pfe"] = _quantile(samples, netting.quantile)
    if netting.margin:
        found["initial_margin"] = _mean(profile[:, :, 2], sizes.margined)
    for row, name in enumerate(netting.adjustments):
        paths = sizes.margined if name in OF_MARGIN else sizes.paths
        found[name] = _mean(adjustments[:, row], paths, cells[:, row].mean(axis=0))
    # The extrapolation of the inner scenarios can take these below 0.
    return found | {
        name: found[name]._replace(value=found[name].value.clip(0))
        for name in found.keys() & {"epe", "ene", "initial_margin"}
    }
