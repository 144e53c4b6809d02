"""The backward induction of a regression: one pass over the paths for each step.

The response at time i is discount * V - z . dW + f dt, where V is, at time i + 1,

    multi-step    the path's own later response (Gobet and Turkedjiev, 2016);
    one-step      the fit (Lemor, Gobet and Warin, 2006);

or the payoff where the fit stops. The martingale scheme regresses V itself, and `martingale.py` takes its expectation.
With events, a barrier or jumps, the stepper gives the same response as y plus the step's defect.

Noise in z adds noise to the responses, and so to the z of the step before. On heavy tails that can feed on itself, so
the gains in the responses are shrunk whenever they have come to add variance.

A response is what is regressed, gains are the hedge's z . dW, and a raw state is log x for a price and x otherwise.
The defect is what the fit leaves of the backward equation over a step. `valuation/layout.py` lists the `rows`.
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
from ...engine.sobol import Draws, at_step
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
    """What one pass over the paths does."""

    scheme: int
    here: int  # The time whose responses the pass first completes, with the fit of that time.
    goes_back: bool = True  # Whether it then carries them a step back and regresses there, or else regresses `here`.
    kept: float = 1.0  # The share of the later gains that stays subtracted from the responses.
    hedge_time: int = 0  # The step's own fit is not known yet, so the fit of this time gives its z and its driver.
    trial: bool = False  # Whether a contract's stored responses stay as they were, so that the pass can be repeated.


class TrainingPaths(NamedTuple):
    """Arrays that stay where kernels run. The first two may be one array of Gaussian paths, which a pass moves back."""

    raw: Any  # (blocks, d, BLOCK), the raw states at a time.
    earlier: Any  # The same a step earlier.
    responses: Any  # (blocks, 2, BLOCK), the two rows of `Responses`.


class Responses(NamedTuple):
    """Each path's response `value`, and the discounted sum of the `gains` that have been subtracted from it."""

    value: Pointer
    gains: Pointer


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
    # Each cell's paths form a linked list: `latest[cell]` is its head, `previous[m]` follows m, and -1 ends it.
    width, latest, previous = local_size(fit) + 1, basis.latest, basis.scratch
    fill(fit.cells, -1.0, latest)
    for m in range(BLOCK):
        cell = int(basis.cell[m])
        previous[m], latest[cell] = latest[cell], m
    for cell in range(fit.cells):
        m = int(latest[cell])
        while m >= 0:
            for k in range(TOGETHER):
                if m >= 0:
                    _gather(fit, basis, responses, m, at(basis.local, k * width))
                    m = int(previous[m])
                else:
                    fill(width, 0.0, at(basis.local, k * width))
            _add_products(width, basis.local, at(sums, cell * width * width))


@inner
def _finish_time(valuation: Valuation, stage: BackwardStage, rows: PathRows, responses: Responses) -> None:
    """Complete the responses at the time `here`, with exercise and the driver at the fit of that time.

    `leaving` and `arriving` are the quadrature weights of the driver f at this time, in the step that starts here and
    in the step that ends here.
    """
    scheme, here, kept, (value, gains) = stage.scheme, stage.here, stage.kept, responses
    backward, at_maturity = valuation.backward, here == len(valuation.forward.times) - 1
    exercisable, driven = backward.weights[EXERCISABLE, here] != 0, backward.driver.address != 0
    serves_step_before = stage.goes_back or scheme == MARTINGALE
    if at_maturity or exercisable or driven or scheme != MULTI_STEP:
        needs_fit = not at_maturity or (driven and serves_step_before)
        reach(valuation, None, here, acts=np.bool_(True), with_fit=np.bool_(needs_fit), rows=rows)
    arriving = backward.weights[ARRIVING, here] if serves_step_before else 0.0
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
def _carry_back(valuation: Valuation, step: int, rows: PathRows, responses: Responses) -> None:
    """Discount and hedge the responses over a step: value = discount value - (share of the hedge held) z . dW.

    The regression's target, in `rows.total`, adds the driver's term at the start of the step, from the fit that hedges.
    The stored value omits that term, which the next pass takes from the new fit.
    """
    weights, (value, gains), target = valuation.backward.weights, responses, rows.total
    hedge_gains(valuation.forward, step, rows)
    held_share(valuation, step, rows)
    discount = weights[DISCOUNT, step + 1] / weights[DISCOUNT, step]
    for m in lanes(BLOCK):
        value[m] = discount * value[m] - rows.held[m] * rows.gains[m]
        gains[m] = discount * gains[m] + rows.held[m] * rows.gains[m]
        target[m] = value[m] + weights[LEAVING, step] * rows.f[m]


@inner
def _carry_back_contract(
    valuation: Valuation, contract: ContractScheme, stage: BackwardStage, rows: PathRows, value: Pointer
) -> None:
    """Do as `_carry_back` does, by taking the contract's step forward. With y the fit at the start of the step,

    target = y + defect + gains not held + discount survival (later response with its driver - later fit).
    """
    step, weights, driven = stage.here - 1, valuation.backward.weights, valuation.backward.driver.address != 0
    discount, target = weights[DISCOUNT, step + 1] / weights[DISCOUNT, step], rows.total
    leave(valuation, contract, step, rows)
    move(valuation, contract, step, rows)
    # Without a driver, exercise or jumps, the later fit in the defect cancels that in the bracket, so it is not needed.
    needs_fit = driven or weights[EXERCISABLE, step + 1] != 0 or len(contract.jumps) > 0
    arrive(valuation, contract, step, with_fit=np.bool_(needs_fit), rows=rows)
    for m in lanes(BLOCK):
        later_residual = 0.0 if rows.stops[m] else value[m] + weights[LEAVING, step + 1] * rows.f[m] - rows.y[m]
        target[m] = rows.start_y[m] + rows.defect[m] + (1 - rows.held[m]) * rows.gains[m]
        target[m] += discount * rows.survival[m] * later_residual
    for m in lanes(0 if stage.trial else BLOCK):
        value[m] = target[m] - weights[LEAVING, step] * rows.start_g[m]


@inner
def _add_moments(d: int, step: int, rows: PathRows, responses: Responses, sums: Pointer) -> None:
    """Add the `_MOMENTS` sums. At time 0, d of the response times each normal follow, and then d of the normals."""
    ones, (value, gains) = rows.constant, responses
    add_dot(value, ones, at(sums, _RESPONSE))
    add_dot(gains, ones, at(sums, _GAINS))
    add_dot(value, gains, at(sums, _PRODUCT))
    add_dot(gains, gains, at(sums, _GAINS_SQUARE))
    for k in range(d if step == 0 else 0):
        add_dot(value, row(rows.draws, k), at(sums, _MOMENTS + k))
        add_dot(ones, row(rows.draws, k), at(sums, _MOMENTS + d + k))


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
    """Make a pass over the blocks `first` to `end`. Their sums are those of `_add_moments`, then the normal equations.

    At time 0 there are no equations, and the last d sums are those of the z that a contract's paths hedged.
    """
    forward, fit, sums = valuation.forward, valuation.fit, own(totals)
    d, step = len(forward.start), stage.here - 1
    rows, _ = lay_out(own(space), valuation, own(report))
    target, equations = rows.total, at(sums, _MOMENTS)
    fill(BLOCK, 1.0, rows.constant)
    for block in owned(first, end):
        states, stored = at(paths.raw, block * d * BLOCK), at(paths.responses, block * 2 * BLOCK)
        responses = Responses(stored, row(stored, 1))
        if contract is None:
            copy(d * BLOCK, states, rows.raw)
            _finish_time(valuation, stage, rows, responses)
        if not stage.goes_back:
            read_features(fit, forward.times[stage.here], rows.raw, rows.x, rows.basis)
            accumulate(fit, stage.here, rows.basis, responses.value, equations)
            continue
        normals(stream, block, step, d, rows.draws)
        if contract is None and not forward.general:
            exact_step(forward, step, -1.0, rows.draws, states, rows.spare)  # Undoes the step, so fills `earlier`.
        earlier = at(paths.earlier, block * d * BLOCK)
        copy(d * BLOCK, earlier, rows.raw)
        look(forward, step, rows)
        # The later fit at the earlier states gives a hedge that cannot see this step's move, and reads their features.
        evaluate(valuation, contract, stage.hedge_time, now=step, with_fit=np.bool_(True), rows=rows)
        if contract is None:
            _carry_back(valuation, step, rows, responses)
        else:
            for k in range(d if step == 0 else 0):
                add_dot(rows.constant, row(rows.z, k), at(sums, _MOMENTS + 2 * d + k))
            load_jumps(valuation, contract, 0, block, rows)
            _carry_back_contract(valuation, contract, stage, rows, responses.value)
            copy(d * BLOCK, earlier, rows.raw)
            look(forward, step, rows)
            read_features(fit, forward.times[step], rows.raw, rows.x, rows.basis)
        _add_moments(d, step, rows, responses, sums)
        if step > 0:
            accumulate(fit, step, rows.basis, target, equations)


def _share_to_keep(means: Array) -> float:
    """The share of the gains to keep: all, unless they add variance, and then the share that leaves least.

    Var(response + (1 - k) gains) is least at k = `best`, and is larger at k = 1 than at 0 exactly if best < 1 / 2.
    """
    variance = means[_GAINS_SQUARE] - means[_GAINS] ** 2
    best = 1 + (means[_PRODUCT] - means[_RESPONSE] * means[_GAINS]) / variance if variance > 0 else 1.0
    return max(float(best), 0.0) if best < 0.5 else 1.0


class _Induction:
    """The responses of one fit's paths, and the passes that carry them back in time."""

    def __init__(self, fitted: Fitted, draws: Draws, scheme: int, blocks: int, processor: Processor) -> None:
        self._fitted, self._draws, self._blocks, self._processor = fitted, draws, blocks, processor
        self._stage, self._contract = BackwardStage(scheme, here=0), fitted.contract

    @functools.cached_property
    def _responses(self) -> Any:
        """`TrainingPaths.responses`, made only after the check of the memory."""
        return self._processor.repeated(np.zeros((2, BLOCK)), self._blocks)

    def set_time(self, here: int, raw: Any, earlier: Any) -> None:
        """Take the raw states at `here` and a step earlier, and draw the normals and the jumps of that step."""
        self._stage, self._paths = self._stage._replace(here=here), TrainingPaths(raw, earlier, self._responses)
        self._stream = at_step(self._draws, self._blocks, here - 1)
        equation, forward, count = self._fitted.simulation.equation, self._fitted.forward, self._blocks * BLOCK
        if self._contract and (jumps := drawn_jumps(equation, forward, here - 1, count, self._stream)):
            self._contract = self._contract._replace(jumps=jumps.rows[None])

    def regress_here(self) -> Array:
        """The coefficients of the responses at `here`."""
        return self._regress(self._stage._replace(goes_back=False))

    def regress_earlier(self, hedge_time: int, *, trial: bool = False) -> Array:
        """Carry the responses a step back, hedged by the fit of `hedge_time`, and return their coefficients there."""
        return self._regress(self._stage._replace(hedge_time=hedge_time, trial=trial))

    def value_and_z_at_start(self, hedge_time: int) -> tuple[float, Array]:
        """Carry the responses back to time 0. All paths share one state there, so means replace the regression."""
        d, first_step = self._fitted.simulation.d, self._fitted.forward.times[1]
        means = self._run(self._stage._replace(hedge_time=hedge_time), 3 * d) / (self._blocks * BLOCK)
        value, (products, draws, hedged_z) = means[_RESPONSE], means[_MOMENTS:].reshape(3, d)
        # Z = the z that was hedged + Cov(response, dW) / dt.
        return float(value), hedged_z + (products - value * draws) / math.sqrt(first_step)

    def _regress(self, stage: BackwardStage) -> Array:
        fit = self._fitted.regressor.fit
        size, coefficients = local_size(fit) + 1, np.empty(fit.coefficients.shape[1])
        equations = self._run(stage, fit.cells * size * size)[_MOMENTS:].reshape(-1, size, size)
        solve_cells(equations, self._blocks * BLOCK, fit.order, len(fit.terms), fit.extras, coefficients)
        return coefficients

    def _run(self, stage: BackwardStage, further_sums: int) -> Array:
        """The sums of a pass. Its moments also set the share of the gains that the next pass keeps."""
        fitted, rows = self._fitted, work_rows(self._fitted.valuation, self._contract)
        arguments = (fitted.valuation, self._contract, self._stream, stage, self._paths)
        launch = Launch(backward_pass, arguments, range(self._blocks), _CHUNK_BLOCKS, rows, _MOMENTS + further_sums)
        sums = self._processor.run(launch, fitted.simulation.equation, fitted.forward).ravel()
        with np.errstate(over="ignore", invalid="ignore"):
            self._stage = self._stage._replace(kept=_share_to_keep(sums[:_MOMENTS] / (self._blocks * BLOCK)))
        return sums


def train(
    fitted: Fitted, features: Features, stream: Draws, scheme: int, blocks: int, processor: Processor
) -> tuple[float, Array]:
    """Fill the coefficients from maturity down to time 1. Returns the value at 0 before its driver, and z there."""
    forward, events, coefficients = fitted.forward, fitted.simulation.events, fitted.regressor.fit.coefficients
    induction, last = _Induction(fitted, stream, scheme, blocks, processor), len(forward.times) - 1
    for here, raw, earlier in backward_states(fitted.simulation, forward, stream, blocks, processor):
        induction.set_time(here, raw, earlier)
        step = here - 1
        if here == last and not events:
            coefficients[last] = induction.regress_here()
        if step == 0:
            break
        if scheme == MARTINGALE:
            coefficients[step] = conditional(features, fitted.valuation, here, induction.regress_here())
            walk(forward, stream, here, step, raw, processor)
        elif events and (here == last or forward.times[here] in events.dates):
            # The solution jumps at a date, so the fit after it hedges poorly. A first fit before it hedges better.
            coefficients[step] = induction.regress_earlier(hedge_time=here, trial=True)
            coefficients[step] = induction.regress_earlier(hedge_time=step)
        else:
            coefficients[step] = induction.regress_earlier(hedge_time=here)
    # Only a contract hedges its first step: the fit of time 0 is still zero.
    return induction.value_and_z_at_start(hedge_time=1 if events else 0)
