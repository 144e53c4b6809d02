"""How many paths a run takes, in which chunks, and how many it would need for a tolerance. The sizes are empirical."""

from __future__ import annotations

import math
from typing import NamedTuple

from ..engine.philox import BLOCK
from ..engine.sampling import blocks_for
from .grid import MOST_DEFAULT_STEPS

# The most rounds of a solve, and the most blocks of outer paths in one job.
_ROUNDS, _CHUNK_BLOCKS = 3, 4
# In the first round: the most and the fewest outer paths, and the most paths for training.
_PATHS, _FEWEST_PATHS, _TRAINING = 2048, 512, 2**17
# Its inner paths at each step, for a mild and for a steep driver; and the fewest over all steps together.
_INNER, _STEEP_INNER, _FEWEST_INNER_IN_ALL = 64, 256, 2560
# The limit of the option `paths`.
MOST_PATHS = 10**9
# More paths are advised only while the gap between the two estimates is below this many tolerances; 2 would fill the
# interval. Otherwise the tolerance advised is this many times the error.
_CLOSABLE_GAP, _ADVISED_MARGIN = 1.5, 1.2
# In coordinates of path steps: the inner paths of the first round and of any round, and the first training.
_FIRST_WORK, _MOST_WORK, _TRAINING_WORK = 7e8, 4e10, 5.3e8
# In bytes: the recursions' history that a chunk aims at, and that one block may have.
_USUAL_HISTORY, _MOST_HISTORY = 2**26, 2**29
# From this L^2 T on, the noise of the inner paths counts for more than that of the outer ones. L bounds the
# length of the driver's slope in z, and L^2 T is its `steepness`.
_STEEP = 0.2


class RoundSizes(NamedTuple):
    """Outer paths, inner paths for each of their steps, and the paths on which the approximation is fitted."""

    paths: int
    inner: int
    training: int


def planned_sizes(
    steps: int, d: int, steepness: float, paths: int | None, inner: int | None, training: int | None
) -> list[RoundSizes]:
    """The sizes of a run, and those of the further rounds that a tolerance may call for. Given ones are kept."""
    work, steep = min(steps, MOST_DEFAULT_STEPS) * d, steepness >= _STEEP
    first_inner = max(_STEEP_INNER if steep else _INNER, _FEWEST_INNER_IN_ALL // steps)
    first_paths = min(max(int(_FIRST_WORK / (work * first_inner)) // BLOCK * BLOCK, _FEWEST_PATHS), _PATHS)
    first_inner = min(first_inner, int(_FIRST_WORK / (work * first_paths)))
    first_training = min(_TRAINING, int(_TRAINING_WORK / work))
    rounds = []
    for turn in range(1 if paths else _ROUNDS):
        more_paths, more_inner = (2**turn, 4**turn) if steep and not inner else (4**turn, 2**turn)
        outer = blocks_for(paths or first_paths * more_paths) * BLOCK
        sizes = RoundSizes(outer, inner or first_inner * more_inner, training or first_training << turn)
        if turn == 0 or sizes.paths * sizes.inner * work <= _MOST_WORK:
            rounds.append(sizes)
    return rounds


def _history_bytes(steps: int, d: int) -> int:
    """The bytes that the recursions keep for one block: four vectors and some scalars for each path and step."""
    return 8 * BLOCK * steps * (4 * d + 7)


def history_fits(steps: int, d: int) -> bool:
    return _history_bytes(steps, d) <= _MOST_HISTORY


def chunks(paths: int, steps: int, d: int) -> list[int]:
    """Split the outer paths into jobs, and return the number of blocks in each."""
    blocks, blocks_per_job = blocks_for(paths), min(max(_USUAL_HISTORY // _history_bytes(steps, d), 1), _CHUNK_BLOCKS)
    return [min(blocks_per_job, blocks - first) for first in range(0, blocks, blocks_per_job)]


def advice(sizes: RoundSizes, own_fit: bool, gap: float, error: float, tol: float) -> str:
    """What to do about a missed tolerance. Outer paths narrow all of the interval but the `gap` between its estimates.

    It names every size, since giving `paths` would otherwise bring the others back to those of the first round.
    """
    others = f"inner = {sizes.inner}"
    if own_fit:
        others += f", training = {sizes.training}"
    gap = max(gap, 0.0)
    if gap < _CLOSABLE_GAP * tol:
        # Twice the paths that would just do, since the gap is itself an estimate.
        paths = blocks_for(math.ceil(2 * sizes.paths * ((2 * error - gap) / (2 * tol - gap)) ** 2)) * BLOCK
        if paths <= MOST_PATHS:
            return f"the bounds are too far apart for so few paths; give paths = {paths}, {others}"
    return (
        f"the bounds are too far apart ({gap:.2g}) for more paths to help; "
        f"ask for tol = {_ADVISED_MARGIN * error:.2g}, or narrow them with a better approximation or more than {others}"
    )
