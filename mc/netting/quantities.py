"""Means, quantiles, shares and changes with their errors, from independent scramblings."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from fdbsde.formulas import Array
from fdbsde.studies import Amount, Change, Figure, NettingSet

from ..refinement.confidence import half_widths
from .allocation import BY_RULE, GROSS, OWN_ERROR, SHARE
from .exposures import INNER, MEAN, REVALUATION, RULE, SAMPLES, SCRAMBLINGS, SPREAD, STEPS, UNSEEN, Sizes, Sums

# A quantity that is tiny beside the spread of the values is aimed at as if it were this share of that spread.
# One that is within its error of 0, as the negative exposure of long options is, counts as the second share.
_LEAST_PEAK, _PEAK_OF_ZERO = 0.02, 0.1
# The quantities that only the margined paths give.
OF_MARGIN = ("initial_margin", "mva")
_PROFILES = {"epe": Amount.OURS, "ene": Amount.THEIRS, "initial_margin": Amount.POSTED}


class Quantity(NamedTuple):
    """Values, the `parts` of their errors by cause, and the `spread` of what they are taken from."""

    value: Array
    parts: dict[str, Array]
    spread: Array

    @property
    def error(self) -> Array:
        return np.sum(list(self.parts.values()), axis=0)

    @property
    def figure(self) -> Figure:
        return Figure(self.value, self.error)

    def excess(self, accuracy: float, part: str | None = None) -> float:
        """The largest ratio of the error, or of a part of it, to the accuracy that is asked."""
        least = _PEAK_OF_ZERO if (np.abs(self.value) <= self.error).all() else _LEAST_PEAK
        peak = max(np.abs(self.value).max(), least * self.spread.max())
        return float((self.parts[part] if part else self.error).max() / (accuracy * peak or math.inf))


class _Mean(NamedTuple):
    """The `parts` (scramblings, ..., parts) of a mean over so many `paths` each, and the part `RULE` by cell."""

    parts: Array
    cells: Array
    paths: int

    @property
    def values(self) -> Array:
        """By scrambling. The midpoint rule is extrapolated at second order, and the inner scenarios at first."""
        return self.parts[..., MEAN] - self.parts[..., RULE] / 8 - self.parts[..., INNER]

    def quantity(self) -> Quantity:
        means = self.parts.mean(axis=0)
        # A rare exposure may be on no path, so one path's worth counts as noise too.
        sampling = np.hypot(half_widths(self.values, axis=0), means[..., SPREAD] / (SCRAMBLINGS * self.paths))
        sampling = np.hypot(sampling, means[..., UNSEEN])
        # Beside a maturity the order is 1.5, which leaves 1/9 of the change. Its parts in the cells may cancel.
        time = np.maximum(np.abs(means[..., RULE]), np.linalg.norm(self.cells)) / 6
        # More paths remove the noise in the error of the steps.
        noise = np.minimum(np.abs(means[..., STEPS]), half_widths(self.parts[..., STEPS], axis=0))
        sampling, time = sampling + noise, time + np.abs(means[..., STEPS]) - noise
        errors = {"sampling": sampling, "revaluation": np.abs(means[..., REVALUATION]), "time": time}
        errors["inner scenarios"] = np.abs(means[..., INNER])
        return Quantity(self.values.mean(axis=0), errors, np.abs(means[..., SPREAD]))


def _means(netting: NettingSet, sums: list[Sums], sizes: Sizes) -> dict[str, _Mean]:
    profile, adjustments, cells = (np.array([each[k] for each in sums]) for k in range(3))
    parts = {name: (profile[:, amount], np.zeros(1)) for name, amount in _PROFILES.items()}
    parts |= {name: (adjustments[:, row], cells[:, row].mean(axis=0)) for row, name in enumerate(netting.adjustments)}
    counts = {name: sizes.margined if name in OF_MARGIN else sizes.paths for name in parts}
    return {name: _Mean(*parts[name], count) for name, count in counts.items() if count}


def _quantile(sums: list[Sums], share: float, paths: int) -> Quantity:
    """The quantile of the exposure. Its interval is that of the share of paths below it, turned into values."""
    dates, count = sums[0].samples.shape[1], SCRAMBLINGS * paths
    found = np.zeros((SAMPLES + 1, dates))
    for date in range(dates):
        own, *others = np.stack([each.samples[:, date] for each in sums], axis=1)
        ordered = np.sort(own, axis=None)
        doubt = half_widths((own > _quantile_of(ordered, share, count)).sum(axis=1) / paths, axis=0) + 1 / count
        low, value, high = (max(_quantile_of(ordered, share + k * doubt, count), 0) for k in (-1, 0, 1))
        moved = (ordered if np.array_equal(each, own) else np.sort(each, axis=None) for each in others)
        changes = (abs(max(_quantile_of(each, share, count), 0) - value) for each in moved)
        found[:, date] = value, max(high - value, value - low), *changes
    values, sampling, revaluation, inner, steps = found
    # A change with the steps that is within the sampling error is noise too.
    noise = np.minimum(sampling, steps)
    errors = {"sampling": sampling + noise, "revaluation": revaluation, "inner scenarios": inner, "time": steps - noise}
    return Quantity(values, errors, np.mean([each.profile[Amount.OURS, :, SPREAD] for each in sums], axis=0))


def _quantile_of(largest: Array, share: Array | float, count: int) -> float:
    """A quantile of so many samples, from the largest of them in increasing order."""
    position = min(max(len(largest) - 1 - (1 - float(share)) * (count - 1), 0.0), len(largest) - 1)
    below = min(int(position), len(largest) - 2)
    return float(largest[below] + (position - below) * (largest[below + 1] - largest[below]))


def quantities(netting: NettingSet, sums: list[Sums], sizes: Sizes) -> dict[str, Quantity]:
    found = {name: mean.quantity() for name, mean in _means(netting, sums, sizes).items()}
    # The extrapolation of the inner scenarios can take these below 0.
    found |= {name: found[name]._replace(value=found[name].value.clip(0)) for name in _PROFILES if name in found}
    return found | {"pfe": _quantile(sums, netting.quantile, sizes.paths)}


def missing(found: dict[str, Quantity], accuracy: float) -> dict[str, Quantity]:
    return {name: each for name, each in found.items() if each.excess(accuracy) > 1}


def shares(netting: NettingSet, sums: list[Sums], sizes: Sizes, totals: dict[str, Quantity]) -> dict[str, Figure]:
    """Each trade's share (trades, ...) of the two exposures and of the adjustments. They add up to the `totals`."""
    allocations, trades = [each.allocation for each in sums if each.allocation], [leg.trade for leg in netting.legs]
    # The legs of a trade are neighbours.
    firsts = np.searchsorted(trades, np.arange(len(netting.rows)))
    profile, adjustments = (np.add.reduceat(np.array(each), firsts, axis=1) for each in zip(*allocations, strict=True))
    by_name = {"epe": profile[:, :, Amount.OURS], "ene": profile[:, :, Amount.THEIRS]}
    by_name |= {name: adjustments[:, :, row] for row, name in enumerate(netting.adjustments)}
    found, means = {}, _means(netting, sums, sizes)
    for name, parts in by_name.items():
        total, own, mean = totals[name], parts[..., SHARE] - parts[..., BY_RULE] / 8, parts.mean(axis=0)
        gross = mean[..., GROSS].sum(axis=0)
        proportions = np.where(gross > 0, mean[..., GROSS] / np.where(gross > 0, gross, 1), 1 / len(mean))
        # What no leg has caused, such as the extrapolation of the inner scenarios, goes by their gross sizes.
        rest = means[name].values - own.sum(axis=1)
        own = own + proportions * (rest + total.value - means[name].values.mean(axis=0))[:, None]
        # An error in the set's value moves paths in or out of the exposed ones, whatever each leg is worth on them.
        bias = total.error - total.parts["sampling"] + total.spread / (SCRAMBLINGS * means[name].paths)
        size = np.maximum(np.abs(total.value), total.spread)
        moved = mean[..., GROSS] * bias / np.where(size > 0, size, 1)
        error = half_widths(own, axis=0) + mean[..., OWN_ERROR] + np.abs(mean[..., BY_RULE]) / 8 + moved
        found[name] = Figure(own.mean(axis=0), error)
    return found


def changed(netting: NettingSet, change: Change, runs: list[list[Sums]], sizes: Sizes) -> dict[str, Quantity]:
    """The change of each quantity, from the sums of each netting set on common paths."""
    by_set, found = [_means(netting, sums, sizes) for sums in runs], {}
    for name, own in by_set[0].items():
        if change.bias is not None and name not in netting.adjustments:
            continue
        parts, cells = np.array([each[name].parts for each in by_set]), [each[name].cells for each in by_set]
        found[name] = _Mean(np.tensordot(change.weights, parts, 1), change.weights @ cells, own.paths).quantity()
        revaluations, errors = parts[..., REVALUATION].mean(axis=1), found[name].parts
        if change.bias is None:
            # The other trades have the same errors in both sets, which count only on paths that change sides.
            spread = own.quantity().spread
            errors["revaluation"] += np.abs(found[name].value) * revaluations[0] / np.where(spread > 0, spread, np.inf)
        else:
            errors["revaluation"] = np.abs(change.weights) @ revaluations
            errors["bumps"] = np.abs(change.bias @ [each[name].values.mean(axis=0) for each in by_set]).max()
    if change.bias is None:
        found["pfe"] = _changed_quantile(runs, change.weights, netting.quantile, sizes.paths)
    return found


def _changed_quantile(runs: list[list[Sums]], weights: Array, share: float, paths: int) -> Quantity:
    by_set = [_quantile(sums, share, paths) for sums in runs]
    ordered = np.sort([[each.samples[0] for each in sums] for sums in runs])
    by_scrambling = np.apply_along_axis(_quantile_of, -1, ordered, share, paths).clip(0)
    biases = [each.error - each.parts["sampling"] for each in by_set]
    sampling = half_widths(np.tensordot(weights, by_scrambling, 1), axis=0)
    errors = {"sampling": sampling, "revaluation": np.abs(weights) @ biases}
    return Quantity(weights @ [each.value for each in by_set], errors, by_set[0].spread)
