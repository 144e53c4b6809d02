"""The backward induction of a regression: one pass over the paths for each step.

The response at time i is discount * V - z . dW + f dt, where V is, at time i + 1,

    multi-step    the path's own later response (Gobet and Turkedjiev, 2016);
    one-step      the fit (Lemor, Gobet and Warin, 2006);

or the payoff where the fit stops. The martingale scheme regresses V itself, and `martingale.py` takes its expectation.
With events, a barrier or jumps, the stepper gives the same response as y plus the step's defect.

Noise in z adds noise to the responses, and so to the z of the step before. On heavy tails that can feed on itself, so
the gains in the responses are shrunk whenever they have come to add variance.

A response is what is regressed, gains are the hedge's z . dW, and a raw state is log x for a price and x otherwise.
The defect is what the fit leaves of the backward equation over a step (`valuation/stepper.py`). The fields of `rows`
have a number for each path of a block:

    y, f        the fit, and the driver at it, at the point last evaluated;
    held        the share of the hedge that is used as a control variate, below 1 where its gains would be too large;
    total       the response that is regressed at the start of the step, with the driver's term there;
    start_y     y at the start of the step, and `running` the driver there;
    survival    the chance of missing a continuous barrier in the step, times the likelihood ratio of any jumps.
"""

from __future__ import annotations

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from fdbsde.formulas import Array
from fdbsde.kernels import Pointer, at, bare, inner, kernel

from ...engine.backward import ARRIVING, DISCOUNT, EXERCISABLE, LEAVING
from ...engine.contract import ContractScheme
from ...engine.devices import Launch, Processor
from ...engine.directives import cuda_version_in
from ...engine.jumps import drawn_jumps
from ...engine.lanes import add_dot, lanes, own, owned
from ...engine.paths import copy, exact_step, fill, row
from ...engine.philox import BLOCK, Stream, normals
from ...engine.sampling import walk
from ...valuation.basis import TOGETHER, BasisRows, Fit, expand, local_size, read_features
from ...valuation.fitted import Fitted
from ...valuation.layout import PathRows, Valuation, lay_out, look, work_rows
from ...valuation.points import evaluate, reach
from ...valuation.stepper import arrive, hedge_gains, held_share, leave, load_jumps, move
from ..bases import Features, solve_cells
from ..samples import backward_states
from .martingale import conditional

MULTI_STEP, ONE_STEP, MARTINGALE = range(3)
SCHEMES = {"multi-step": MULTI_STEP, "one-step": ONE_STEP, "martingale": MARTINGALE}
_CHUNK_BLOCKS = 32
# The doubles in a vector register of 256 bits.
_VECTOR = 4
# The first sums of a pass: of the response, of the gains in it, of their product, and of the gains' square.
_RESPONSE, _GAINS, _PRODUCT, _GAINS_SQUARE, _MOMENTS = range(5)


class BackwardStage(NamedTuple):
    """A pass finishes the time `here` with its fit. If it `goes_back` a step it regresses there, and otherwise here.

    It starts by cutting the gains in the responses to the share `kept`. The fit of the time `guide` gives the step's
    hedge and a first guess of its driver. A `trial` leaves the responses as they were.
    """

    scheme: int
    here: int
    goes_back: bool
    kept: float
    guide: int
    trial: bool


class TrainingPaths(NamedTuple):
    """The raw states (blocks, d, BLOCK) at a time and a step `earlier`, and `values` (blocks, 2, BLOCK): each
    path's response, and the gains that were taken from it.

    They stay where kernels run. The first two may be one array of Gaussian paths, which the pass moves back.
    """

    raw: Any
    earlier: Any
    values: Any


@inner
def _gather(fit: Fit, basis: BasisRows, responses: Pointer, m: int, local: Pointer) -> None:
    """Write to `local`, for path m of the block: its cell's splines times each monomial, the extras, the response."""
    size, terms = local_size(fit), len(fit.terms)
    for a in range(fit.order):
        spline = basis.splines[a * BLOCK + m]
        for p in range(terms):
            local[a * terms + p] = spline * basis.monomials[p * BLOCK + m]
    for j in range(1, fit.extras + 1):
        local[size - j] = basis.standard[(fit.frames.shape[2] - j) * BLOCK + m]
    local[size] = responses[m]


@inner
def _add_products(width: int, local: Pointer, matrix: Pointer) -> None:
    """Add the outer squares of `TOGETHER` vectors. A row may start left of the diagonal, to fill a vector unit."""
    p, q, r, s = local, at(local, width), at(local, 2 * width), at(local, 3 * width)
    for a in range(width):
        target, pa, qa, ra, sa = at(matrix, a * width), p[a], q[a], r[a], s[a]
        for b in range(max(a - (a - width) % _VECTOR, 0), width):
            target[b] = target[b] + pa * p[b] + qa * q[b] + ra * r[b] + sa * s[b]


@cuda_version_in("mc.fits.splines.cuda")
@bare
def accumulate(fit: Fit, step: int, basis: BasisRows, responses: Pointer, sums: Pointer) -> None:
    """Add a block, whose features have been read, to its cells' normal equations.

    Each cell has the upper triangle of a square matrix: the products of its local functions and, last, the response.
    """
    expand(fit, step, basis)
    width, latest, before = local_size(fit) + 1, basis.latest, basis.product
    # A linked list of each cell's lanes, in scratch rows: `latest[cell]` is its head, `before[m]` the next, -1 the end.
    fill(fit.cells, -1.0, latest)
    for m in range(BLOCK):
        cell = int(basis.cell[m])
        before[m], latest[cell] = latest[cell], m
    for cell in range(fit.cells):
        m = int(latest[cell])
        while m >= 0:
            for k in range(TOGETHER):
                if m >= 0:
                    _gather(fit, basis, responses, m, at(basis.local, k * width))
                    m = int(before[m])
                else:
                    fill(width, 0.0, at(basis.local, k * width))
            _add_products(width, basis.local, at(sums, cell * width * width))


@inner
def _finish_time(valuation: Valuation, stage: BackwardStage, rows: PathRows, value: Pointer) -> None:
    """The responses at the time `here`, with exercise and the driver at the fit of that time.

    Row 0 of `value` holds the responses and row 1 the gains taken from them. `leaving` and `arriving` are the
    quadrature weights of the driver f at this time, in the step that starts here and in the step that ends here.
    """
    scheme, here, kept, gains = stage.scheme, stage.here, stage.kept, row(value, 1)
    backward, at_maturity = valuation.backward, here == len(valuation.forward.times) - 1
    exercisable, driven = backward.weights[EXERCISABLE, here] != 0, backward.driver.address != 0
    # Whether the responses serve the step that ends here, and so take that step's share of the driver at this time.
    arrives = stage.goes_back or scheme == MARTINGALE
    if at_maturity or exercisable or driven or scheme != MULTI_STEP:
        # This sets `stops`, `payoff`, `y` and `f`. The first flag lets exercise act. The second evaluates the fit and
        # the driver, which at maturity are needed only for the arriving term.
        reach(valuation, None, here, np.bool_(True), np.bool_(not at_maturity or (driven and arrives)), rows)
    arriving = backward.weights[ARRIVING, here] if arrives else 0.0
    leaving = backward.weights[LEAVING, here]
    for m in lanes(BLOCK):
        if rows.stops[m]:
            value[m], gains[m] = rows.payoff[m], 0.0
        elif scheme == MULTI_STEP:
            value[m], gains[m] = value[m] + (1 - kept) * gains[m] + leaving * rows.f[m], kept * gains[m]
        else:
            value[m], gains[m] = rows.y[m] + (0.0 if scheme == ONE_STEP else leaving * rows.f[m]), 0.0
        value[m] += arriving * rows.f[m]


@inner
def _carry_back(valuation: Valuation, step: int, rows: PathRows, value: Pointer) -> None:
    """Discount and hedge the responses over a step: response = discount * response - held * gains.

    Row 1 of `value` adds up the gains so taken. `total` is the response plus the driver's term at the start of the
    step, with f from the guide's fit. `value` omits that term, which the next pass takes from the new fit.
    """
    weights = valuation.backward.weights
    hedge_gains(valuation.forward, step, rows)
    held_share(valuation, step, rows)
    discount = weights[DISCOUNT, step + 1] / weights[DISCOUNT, step]
    for m in lanes(BLOCK):
        value[m] = discount * value[m] - rows.held[m] * rows.gains[m]
        value[BLOCK + m] = discount * value[BLOCK + m] + rows.held[m] * rows.gains[m]
        rows.total[m] = value[m] + weights[LEAVING, step] * rows.f[m]


@inner
def _step_and_respond(
    valuation: Valuation, contract: ContractScheme, stage: BackwardStage, rows: PathRows, value: Pointer
) -> None:
    """Take a contract's step, and set the responses as `_carry_back` does. They stop where a path has ended.

    total = y + defect + gains not held + discount survival (later response with its driver - later y).
    The last bracket is `missed`. Unless this is a trial, `value` becomes `total` less the driver's term at the start.
    """
    step, weights, driven = stage.here - 1, valuation.backward.weights, valuation.backward.driver.address != 0
    discount = weights[DISCOUNT, step + 1] / weights[DISCOUNT, step]
    leave(valuation, contract, step, rows)
    move(valuation, contract, step, rows)
    # Without a driver, exercise or jumps, the later y in the defect cancels that in `missed`, so it is not evaluated.
    needs_fit = driven or weights[EXERCISABLE, step + 1] != 0 or len(contract.jumps) > 0
    arrive(valuation, contract, step, np.bool_(needs_fit), rows)
    for m in lanes(BLOCK):
        missed = 0.0 if rows.stops[m] else value[m] + weights[LEAVING, step + 1] * rows.f[m] - rows.y[m]
        rows.total[m] = rows.start_y[m] + rows.defect[m] + (1 - rows.held[m]) * rows.gains[m]
        rows.total[m] += discount * rows.survival[m] * missed
    for m in lanes(0 if stage.trial else BLOCK):
        value[m] = rows.total[m] - weights[LEAVING, step] * rows.running[m]


@inner
def _add_moments(d: int, step: int, rows: PathRows, value: Pointer, sums: Pointer) -> None:
    """The `_MOMENTS` sums. At time 0, 2 d follow: of the response's products with the normals, and of the normals."""
    gains = row(value, 1)
    add_dot(value, rows.constant, at(sums, _RESPONSE))
    add_dot(gains, rows.constant, at(sums, _GAINS))
    add_dot(value, gains, at(sums, _PRODUCT))
    add_dot(gains, gains, at(sums, _GAINS_SQUARE))
    for k in range(0 if step else d):
        add_dot(value, row(rows.draws, k), at(sums, _MOMENTS + k))
        add_dot(rows.constant, row(rows.draws, k), at(sums, _MOMENTS + d + k))


@kernel
def backward_pass(
    valuation: Valuation,
    contract: ContractScheme | None,
    stream: Stream,
    stage: BackwardStage,
    paths: TrainingPaths,
    first: int,
    end: int,
    totals: Array,
    space: Array,
    report: Array,
) -> None:
    """The sums of `_add_moments`, and after them the normal equations at the time where a stage ends.

    At time 0 there are no equations, and the last d sums are those of the z that a contract's paths hedged.
    """
    forward, fit, sums = valuation.forward, valuation.fit, own(totals)
    d, step = len(forward.start), stage.here - 1
    rows, _ = lay_out(own(space), valuation, own(report))
    fill(BLOCK, 1.0, rows.constant)
    for block in owned(first, end):
        states, value = at(paths.raw, block * d * BLOCK), at(paths.values, block * 2 * BLOCK)
        if contract is None:
            copy(d * BLOCK, states, rows.raw)
            _finish_time(valuation, stage, rows, value)
        if not stage.goes_back:
            read_features(fit, forward.times[stage.here], rows.raw, rows.x, rows.basis)
            accumulate(fit, stage.here, rows.basis, value, at(sums, _MOMENTS))
            continue
        normals(stream, block, step, d, rows.draws)
        if contract is None and not forward.general:
            exact_step(forward, step, -1.0, rows.draws, states, rows.spare)
        earlier = at(paths.earlier, block * d * BLOCK)
        copy(d * BLOCK, earlier, rows.raw)
        look(forward, step, rows)
        # The later fit at the earlier states gives a hedge that cannot see this step's move.
        evaluate(valuation, contract, stage.guide, step, np.bool_(True), rows)
        if contract is None:
            _carry_back(valuation, step, rows, value)
        else:
            for k in range(0 if step else d):
                add_dot(rows.constant, row(rows.z, k), at(sums, _MOMENTS + 2 * d + k))
            load_jumps(valuation, contract, 0, block, rows)
            _step_and_respond(valuation, contract, stage, rows, value)
            copy(d * BLOCK, earlier, rows.raw)
            look(forward, step, rows)
            read_features(fit, forward.times[step], rows.raw, rows.x, rows.basis)
        _add_moments(d, step, rows, value, sums)
        if step:
            accumulate(fit, step, rows.basis, rows.total, at(sums, _MOMENTS))


def _share_to_keep(means: Array) -> float:
    """The share of the gains to keep: all, unless they add variance, and then the share that leaves least.

    Var(response + (1 - k) gains) is least at k = `best`, and is larger at k = 1 than at 0 exactly if best < 1 / 2.
    """
    variance = means[_GAINS_SQUARE] - means[_GAINS] ** 2
    best = 1 + (means[_PRODUCT] - means[_RESPONSE] * means[_GAINS]) / variance if variance > 0 else 1.0
    return max(float(best), 0.0) if best < 0.5 else 1.0


class _Induction:
    """The responses of one fit's paths, and the passes over them."""

    def __init__(self, fitted: Fitted, stream: Stream, scheme: int, blocks: int, processor: Processor) -> None:
        self._fitted, self._stream, self._scheme = fitted, stream, scheme
        self._blocks, self._processor = blocks, processor
        self._kept, self.contract = 1.0, fitted.contract

    @functools.cached_property
    def _values(self) -> Any:
        """`TrainingPaths.values`, made only after the check of the memory."""
        return self._processor.keep(np.zeros(self._blocks * 2 * BLOCK))

    def __call__(self, here: int, states: tuple[Any, Any], guide: int | None = None, trial: bool = False) -> Array:
        """Run a pass from the time `here`. `guide` is the time whose fit gives the hedge and a guess of the driver.

        With no `guide` the responses are regressed at `here`, and the coefficients of that time are returned. With one,
        they go back a step, and the coefficients are those of `here - 1`. If that is time 0, where all paths share one
        state, it returns the means of the sums of `backward_pass` instead.
        """
        fitted, fit, count = self._fitted, self._fitted.regressor.fit, self._blocks * BLOCK
        stage = BackwardStage(self._scheme, here, guide is not None, self._kept, guide or 0, trial)
        arguments = (fitted.valuation, self.contract, self._stream, stage, TrainingPaths(*states, self._values))
        size, at_start = local_size(fit) + 1, here == 1 and stage.goes_back
        width = _MOMENTS + (3 * fitted.simulation.d if at_start else fit.cells * size * size)
        rows = work_rows(fitted.valuation, self.contract)
        launch = Launch(backward_pass, arguments, range(self._blocks), _CHUNK_BLOCKS, rows, width)
        sums = self._processor.run(launch, fitted.simulation.equation, fitted.forward).ravel()
        with np.errstate(over="ignore", invalid="ignore"):
            self._kept = _share_to_keep(sums[:_MOMENTS] / count)
        if at_start:
            return sums / count
        coefficients = np.empty(fit.coefficients.shape[1])
        solve_cells(sums[_MOMENTS:].reshape(-1, size, size), count, fit.order, len(fit.terms), fit.extras, coefficients)
        return coefficients


def train(
    fitted: Fitted, features: Features, stream: Stream, scheme: int, blocks: int, processor: Processor
) -> tuple[float, Array]:
    """Fill the coefficients from maturity down to time 1. Returns the value at 0 before its driver, and z there."""
    simulation, forward, coefficients = fitted.simulation, fitted.forward, fitted.regressor.fit.coefficients
    regress, events = _Induction(fitted, stream, scheme, blocks, processor), simulation.events
    last = len(forward.times) - 1
    for here, raw, earlier in backward_states(simulation, forward, stream, blocks, processor):
        step, states = here - 1, (raw, earlier)
        if regress.contract and (jumps := drawn_jumps(simulation.equation, forward, step, blocks * BLOCK, stream)):
            regress.contract = regress.contract._replace(jumps=jumps.rows[None])
        if here == last and not events:
            coefficients[last] = regress(last, states)
        if step == 0:
            # The fit of time 0 is still zero, so guide 0 means no hedge. With events the fit of time 1 hedges the first
            # step, and its mean z is added back below.
            means = regress(here, states, guide=1 if events else 0)
        elif scheme == MARTINGALE:
            coefficients[step] = conditional(features, fitted.valuation, here, regress(here, states))
            walk(forward, stream, here, step, raw, processor)
        elif events and (here == last or forward.times[here] in events.dates):
            # The solution jumps at a date, so the fit after it is a poor guide. A first fit before it is better.
            coefficients[step] = regress(here, states, guide=here, trial=True)
            coefficients[step] = regress(here, states, guide=step)
        else:
            coefficients[step] = regress(here, states, guide=here)
    products, draws, hedged = means[_MOMENTS:].reshape(3, simulation.d)
    # Z = the z that was hedged + Cov(response, dW) / dt.
    return float(means[_RESPONSE]), hedged + (products - means[_RESPONSE] * draws) / math.sqrt(forward.times[1])
