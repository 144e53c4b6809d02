"""Values each leg of a netting set once. Those on a line become tables, which are summed where no path can end them."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from fdbsde.errors import InputError, SolverError
from fdbsde.formulas import Array
from fdbsde.runtime import counted, distribute, shortage
from fdbsde.solving import RowPoints, method_class
from fdbsde.studies import Contract, Leg, NettingSet, alike_problems, problem_keys, stated

from ..engine.blas import one_thread
from .regions import Regions, regions_of
from .scenarios import Scenarios
from .surfaces import GRID_WIDTH, GridValue, Precision, surface_value
from .swaps import fixed_bonds, swap_today
from .tables import NodeValues, Tables, tables_of
from .times import Places, Times

_CELLS, _LEGS_A_JOB = 256, 64
# A value today is wanted to this share of itself, times the accuracy. The errors of many trades add up, and their
# values cancel.
_SHARE_OF_ACCURACY = 1e-3
# A grid that lacks nodes of a table within this share of the axis from its ends is solved again, so much wider.
_EDGE, _WIDENINGS = 0.12, (1, 1.5, 2.25, 4)


def is_tabulated(leg: Leg) -> bool:
    """Whether a leg is on a line, where it has no right or barrier at any time beside an equation that it reads."""
    contract = leg.contract
    return len(contract.coordinates) == 1 and not any(each.continuous and each.reads for each in contract.family())


def is_summed(leg: Leg) -> bool:
    """Whether a leg's table is only needed in a sum with others."""
    return is_tabulated(leg) and not (leg.contract.can_end_early or leg.contract.reads)


def places_of(leg: Leg, times: Times) -> Places:
    """Where the contracts of a leg are read."""
    if is_summed(leg):
        return times.valued
    dates = times.places([date for each in leg.contract.successors() for date in each.dates])
    return np.union1d(times.valued, dates[dates < len(times.times)])


class Valuations(NamedTuple):
    """The value and the error of one unit of each leg `today` (legs, 2), and the `summed` tables.

    `tables` and `regions` are those of single contracts, by their index in the netting set's.
    """

    today: Array
    summed: Tables
    tables: dict[int, Tables]
    regions: dict[int, Regions]


class _Batch(NamedTuple):
    """What some legs give: `today` by leg, `sums` by coordinate, and the rest as in `Valuations`."""

    today: dict[int, tuple[float, float]]
    sums: dict[int, NodeValues]
    tables: dict[int, Tables]
    regions: dict[int, Regions]


class _Valuer:
    """Values batches of legs, which are given by their numbers. With `allocates`, each also keeps its own table."""

    def __init__(self, netting: NettingSet, times: Times, precision: Precision, allocates: bool) -> None:
        self._netting, self._times, self._precision, self._allocates = netting, times, precision, allocates
        self._scenarios = Scenarios(netting, times)
        self._indices = {contract: index for index, contract in enumerate(netting.contracts)}
        self._likely = functools.lru_cache(maxsize=8)(self._states_at)

    def _states_at(self, coordinate: int, places: bytes) -> Array:
        count = (_CELLS << self._precision.fineness) + 1
        raw = self._scenarios.nodes(coordinate, np.frombuffer(places, dtype=np.intp), count)
        return self._scenarios.states(coordinate, raw)

    def _points(self, number: int, contract: Contract) -> tuple[Array, Array]:
        """The times (m,) and the states (m, nodes) of the table of a contract, which belongs to the leg of a number."""
        places = places_of(self._netting.legs[number], self._times)
        live = self._times.before(places, contract.schedule.maturity)
        return self._times.just_after(live), self._likely(contract.coordinates[0], places.tobytes())[: len(live)]

    @contextlib.contextmanager
    def _naming(self, number: int) -> Iterator[None]:
        try:
            yield
        except (InputError, SolverError) as error:
            place = self._netting.rows[self._netting.legs[number].trade].place
            raise (type(error) if isinstance(error, InputError) else SolverError)(f"in {place}, {error}") from None

    @one_thread()
    def __call__(self, numbers: list[int]) -> _Batch:
        batch, legs, market = _Batch({}, {}, {}, {}), self._netting.legs, self._netting.market
        if not is_tabulated(legs[numbers[0]]):
            (number,) = numbers
            with self._naming(number):
                values = [surface_value(each, market, self._precision) for each in legs[number].contract.family()]
            return batch._replace(today={number: values[0].today})
        waiting = {each: number for number in numbers for each in legs[number].contract.family()}
        for contract, today, found in self._together(waiting):
            self._keep(batch, waiting.pop(contract), contract, today, found)
        for contract, number in waiting.items():
            with self._naming(number):
                self._alone(batch, number, contract)
        return batch

    def _together(self, numbers: dict[Contract, int]) -> Iterator[tuple[Contract, tuple[float, float], NodeValues]]:
        """Solve as rows of a table those contracts that can be. `numbers` has the leg of each."""
        plain = [(number, each) for each, number in numbers.items() if not (each.swap or each.continuous or each.into)]
        wanted = _SHARE_OF_ACCURACY * self._precision.accuracy / 4**self._precision.fineness
        for places, problem, columns in alike_problems([problem_keys(each, self._netting.market) for _, each in plain]):
            own = [plain[place] for place in places]
            points = RowPoints(lambda row, own=own: self._points(*own[row]), wanted, GRID_WIDTH)  # type: ignore[misc]
            # A fault is found again when its contract is solved alone, which names the trade.
            with contextlib.suppress(InputError):
                for row, value, error, (values, errors) in method_class("fd")().tabulate_rows(problem, columns, points):
                    yield own[row][1], (value, error), NodeValues(values, errors + error, np.ones(values.shape, bool))

    def _alone(self, batch: _Batch, number: int, contract: Contract) -> None:
        t, x = self._points(number, contract)
        if contract.swap:
            found = fixed_bonds(contract.swap, t, x, self._times.instant)
            self._keep(batch, number, contract, swap_today(contract.swap), found)
            return
        problem, edge = stated(problem_keys(contract, self._netting.market)), round(_EDGE * x.shape[1])
        found = NodeValues(np.empty_like(x), np.empty_like(x), np.empty(x.shape, dtype=bool))
        for factor in _WIDENINGS:
            value = GridValue(problem, 0, factor * GRID_WIDTH)
            surface = value.surfaces[0]
            if not surface or all(
                surface.contains(*each).all() for each in zip(t, x[:, [edge, -edge], None], strict=True)
            ):
                break
        for row, time in enumerate(t.tolist()):
            found.values[row], found.errors[row], found.solved[row] = value.read(time, x[row, None])
        self._keep(batch, number, contract, value.today, found)
        if contract.continuous:
            batch.regions[self._indices[contract]] = regions_of(contract, value, self._netting.market, self._scenarios)

    def _keep(
        self, batch: _Batch, number: int, contract: Contract, today: tuple[float, float], found: NodeValues
    ) -> None:
        leg, (coordinate,) = self._netting.legs[number], contract.coordinates
        if contract is leg.contract:
            batch.today[number] = today
        if self._allocates or not is_summed(leg):
            places = places_of(leg, self._times)
            batch.tables[self._indices[contract]] = tables_of(self._scenarios, places, [(coordinate, found)])
        if is_summed(leg):
            _add_to(batch.sums, coordinate, found.scaled(leg.quantity))


def _add_to(sums: dict[int, NodeValues], coordinate: int, values: NodeValues) -> None:
    sums[coordinate] = sums[coordinate].merged(values) if coordinate in sums else values


def memory_shortage(netting: NettingSet, times: Times, precision: Precision, allocates: bool) -> str | None:
    """How the tables would lack memory, as the rest of a sentence; or None."""
    tabulated = list(filter(is_tabulated, netting.legs))
    apart = [each for leg in tabulated if allocates or not is_summed(leg) for each in leg.contract.family()]
    rows = times.times[times.valued].searchsorted([each.schedule.maturity for each in apart]).sum()
    # A sum is held twice, as values at nodes and as a table.
    rows += 2.5 * len(times.valued) * len({leg.contract.coordinates for leg in tabulated})
    return shortage(12.0 * rows * (_CELLS << precision.fineness))


def valued(netting: NettingSet, times: Times, precision: Precision, allocates: bool, scheduler: Any) -> Valuations:
    if lacking := memory_shortage(netting, times, precision, allocates):
        raise InputError(f"the netting set {lacking}; round the trades' dates, so that they share them")
    legs = netting.legs
    # Legs on one coordinate come together, so that a batch returns few sums.
    tabulated = sorted(
        (k for k, leg in enumerate(legs) if is_tabulated(leg)), key=lambda k: legs[k].contract.coordinates
    )
    size = min(_LEGS_A_JOB, 1 + len(tabulated) // 4)
    jobs = [[k] for k, leg in enumerate(legs) if not is_tabulated(leg)]
    jobs += [tabulated[first : first + size] for first in range(0, len(tabulated), size)]
    recipe = functools.partial(_Valuer, netting, times, precision, allocates)
    today, (_, sums, tables, regions) = np.zeros((len(legs), 2)), _Batch({}, {}, {}, {})
    for batch in counted(distribute(scheduler, recipe, jobs), len(jobs), "trades"):
        today[list(batch.today)] = list(batch.today.values())
        for coordinate, values in batch.sums.items():
            _add_to(sums, coordinate, values.scaled(1.0))
        tables |= batch.tables
        regions |= batch.regions
    return Valuations(today, tables_of(Scenarios(netting, times), times.valued, sums.items()), tables, regions)
