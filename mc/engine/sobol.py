"""Scrambled Sobol points, laid along paths by a Brownian bridge so that the best coordinates shape the whole path.

Like Philox's numbers, `SobolPoints` are computed from their address, so any blocks and steps can be made on any thread.
The direction numbers are those of Joe and Kuo (2008). The scrambling is nested, like Owen's, and is done by a hash in
which each digit depends only on those before it. Every point is uniform, so a mean over any of them has no bias.
"""

from __future__ import annotations

import functools
import heapq
import math
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy
from numpy.polynomial import chebyshev
from numpy.typing import NDArray
from scipy.special import ndtri

from fdbsde.errors import InputError
from fdbsde.formulas import Array
from fdbsde.kernels import Pointer, aligned_zeros, at, bare, horner, inner, kernel, log_of_normal
from fdbsde.runtime import shortage

from .philox import BLOCK, Stream, Word, normals, philox, uniform_of

Words = NDArray[np.uint32]
# So many normals of a path are Sobol's. The others move it too little to gain by that, and are Philox's.
COORDINATES = 256
# The digits of a point, and those of its number that count the blocks. Further blocks begin another scrambling.
_DIGITS, _BLOCK_DIGITS = 32, 25
# The step in Philox's counter from which the keys of a scrambling come. No path has so many.
_KEY_STEP = 0xFFFFFFFF
# Empirical: along the main direction, the bridge takes Sobol's coordinates up to so many times as deep as across it.
_MOST_PRIORITY = 8
# A table of so many numbers is not worth a look at the free memory.
_SMALL_TABLE = 2**22
# With w = -log(4 u (1 - u)), the normal of u over 2 u - 1 is smooth in sqrt(w + _PIVOT). For uniforms of 32 bits, that
# root is within `_REACH` of `_CENTRE`.
_PIVOT, _CENTRE, _REACH = 4.0, 3.525, 1.525


def _normal_over_odd_part(x: Any) -> Any:
    w = (_CENTRE + _REACH * x) ** 2 - _PIVOT
    odd = np.sqrt(-np.expm1(-w))
    return -ndtri(np.exp(-w) / (2 + 2 * odd)) / odd


_QUANTILE = tuple(chebyshev.cheb2poly(chebyshev.chebinterpolate(_normal_over_odd_part, 22))[::-1].tolist())
# A loop over the whole of so long a series would not be unrolled, and so would not vectorise.
_EVEN_TERMS, _ODD_TERMS = _QUANTILE[::2], _QUANTILE[1::2]


def balanced_blocks(blocks: int) -> int:
    """Round the blocks up to a power of two, since only so many Sobol points cover the cube evenly."""
    return 1 << (blocks - 1).bit_length()


@functools.lru_cache(maxsize=16)
def _halvings(times: bytes) -> NDArray[np.int64]:
    """Rows of the places (left, middle, right) among some times, in the order in which a bridge fills the middles.

    The longest gap is always next, and is cut nearest to its middle in time.
    """
    t, found = np.frombuffer(times), []
    gaps = [(0.0, 0, len(t) - 1)]
    while gaps:
        _, left, right = heapq.heappop(gaps)
        if right - left > 1:
            middle = left + 1 + int(np.abs(t[left + 1 : right] - (t[left] + t[right]) / 2).argmin())
            found.append((left, middle, right))
            heapq.heappush(gaps, (t[left] - t[middle], left, middle))
            heapq.heappush(gaps, (t[middle] - t[right], middle, right))
    return np.array(found, dtype=np.int64).reshape(-1, 3)


@kernel
def _bridge(draws: Array, times: Array, halvings: NDArray[np.int64]) -> Array:
    """`bridged`, for draws (steps, n). Row k holds the path at time k + 1, until it becomes the normal of step k."""
    steps, n = draws.shape
    path, origin = np.empty((steps, n)), np.zeros(n)
    path[-1] = math.sqrt(times[-1] - times[0]) * draws[0]
    for k, (left, middle, right) in enumerate(halvings):
        share = (times[middle] - times[left]) / (times[right] - times[left])
        deviation = math.sqrt(share * (times[right] - times[middle]))
        before, after = at(path, (left - 1) * n) if left else at(origin, 0), at(path, (right - 1) * n)
        here, drawn = at(path, (middle - 1) * n), at(draws, (k + 1) * n)
        for m in range(n):
            here[m] = before[m] + share * (after[m] - before[m]) + deviation * drawn[m]
    for step in range(steps - 1, -1, -1):
        before, here = at(path, (step - 1) * n) if step else at(origin, 0), at(path, step * n)
        scale = 1 / math.sqrt(times[step + 1] - times[step])
        for m in range(n):
            here[m] = scale * (here[m] - before[m])
    return path


def bridged(normals: Array, times: Array) -> Array:
    """Normals (steps, d, n) for the steps between some times, from others of which the first shape the whole path."""
    draws, times = np.ascontiguousarray(normals).reshape(len(normals), -1), np.array(times, dtype=float)
    return _bridge(draws, times, _halvings(times.tobytes())).reshape(normals.shape)


class SobolNormals:
    """Standard normals from the points of one scrambling, in turn."""

    def __init__(self, coordinates: int, random: np.random.Generator) -> None:
        from scipy.stats import qmc

        self._engine = qmc.Sobol(coordinates, seed=random)

    def next(self, count: int) -> Array:
        """The next points: shape (coordinates, count)."""
        # The points are multiples of 2^-30. Half of that keeps them from 0, whose normal is infinite.
        return ndtri(self._engine.random(count) + 2.0**-31).T


@functools.cache
def _direction_numbers() -> tuple[Words, Words]:
    """The direction numbers (coordinates, `_DIGITS`), and the points (coordinates, BLOCK) of the first block.

    A point's first digit is the lowest bit of its word. The numbers are read from SciPy's file, since to import
    `scipy.stats` takes as long as a small solve.
    """
    try:
        with np.load(Path(scipy.__file__).parent / "stats" / "_sobol_direction_numbers.npz") as table:
            polynomials, initial = table["poly"][:COORDINATES].tolist(), table["vinit"][:COORDINATES].tolist()
    except (OSError, KeyError) as error:
        warnings.warn(f"SciPy has moved its Sobol table ({error}), so Philox's numbers are used", stacklevel=1)
        polynomials, initial = [], []
    numbers = np.zeros((len(polynomials), _DIGITS), np.uint32)
    for row, polynomial, given in zip(numbers, polynomials, initial, strict=True):
        degree = polynomial.bit_length() - 1
        odd, terms = given[:degree] or [1] * _DIGITS, [k for k in range(1, degree + 1) if polynomial >> degree - k & 1]
        while len(odd) < _DIGITS:
            following = odd[-degree]
            for k in terms:
                following ^= odd[-k] << k
            odd.append(following)
        row[:] = [int(f"{number:0{k + 1}b}"[::-1], 2) for k, number in enumerate(odd)]
    points = np.zeros((len(numbers), 1), np.uint32)
    for digit in range(_DIGITS - _BLOCK_DIGITS):
        points = np.hstack([points, points ^ numbers[:, digit, None]])
    return numbers, points


@inner
def _times(word: Any, factor: Any) -> Any:
    return np.uint32(np.uint32(word) * np.uint32(factor))


@inner
def _swapped(word: Any, shift: int, mask: int) -> Any:
    """A word in which each group of `shift` bits under the mask has changed places with the next."""
    return np.uint32((word >> np.uint32(shift)) & np.uint32(mask) | (word & np.uint32(mask)) << np.uint32(shift))


@inner
def _scrambled(point: Any, keys: tuple[Word, Word, Word, Word]) -> Any:
    """A scrambled point, whose first digit is now its highest bit. Sums and products only carry toward later digits."""
    word = _times(point + keys[0], keys[1] | np.uint64(1))
    word = np.uint32(word ^ _times(word, 0x3D20ADEA))
    word = _times(word + keys[2], keys[3] | np.uint64(1))
    word = np.uint32(word ^ _times(word, 0x05526C56))
    word = np.uint32(word ^ _times(word, 0x53A22864))
    word = _swapped(_swapped(_swapped(word, 1, 0x55555555), 2, 0x33333333), 4, 0x0F0F0F0F)
    return _swapped(_swapped(word, 8, 0x00FF00FF), 16, 0x0000FFFF)


@bare
def _draw(stream: Stream, numbers: Words, first_points: Words, coordinate: int, block: int, out: Pointer) -> None:
    """The normals of one coordinate of a block's points, to within 1e-9. The row after `out` is overwritten."""
    spare = at(out, BLOCK)
    offset, seed, points = np.uint32(0), np.uint64(stream.seed), at(first_points, coordinate * BLOCK)
    for digit in range(_BLOCK_DIGITS):
        if block >> digit & 1:
            offset = np.uint32(offset ^ numbers[coordinate, _DIGITS - _BLOCK_DIGITS + digit])
    scrambling, use = np.uint64(block >> _BLOCK_DIGITS), np.uint64(stream.purpose)
    keys = philox(np.uint64(coordinate), scrambling, np.uint64(_KEY_STEP), use, seed, seed >> np.uint64(32))
    for m in range(BLOCK):
        out[m] = uniform_of(np.uint64(_scrambled(np.uint32(points[m] ^ offset), keys)))
    for m in range(BLOCK):
        spare[m] = math.sqrt(_PIVOT - log_of_normal(4 * out[m] * (1 - out[m]), 0.0))
    for m in range(BLOCK):
        x = (spare[m] - _CENTRE) * (1 / _REACH)
        out[m] = (2 * out[m] - 1) * (horner(_EVEN_TERMS, x * x) + x * horner(_ODD_TERMS, x * x))


@bare
def _reflect(mirror: Array, rows: Pointer, along: Pointer) -> None:
    """Reflect vectors in the plane whose unit normal is `mirror`. `along` is a spare row."""
    for m in range(BLOCK):
        along[m] = 0.0
    for k in range(len(mirror)):
        own, entry = at(rows, k * BLOCK), mirror[k]
        for m in range(BLOCK):
            along[m] += entry * own[m]
    for k in range(len(mirror)):
        own, entry = at(rows, k * BLOCK), 2 * mirror[k]
        for m in range(BLOCK):
            own[m] -= entry * along[m]


class _Layout(NamedTuple):
    """How normals make a path. Each term of the bridge is d normals, which add to the slope of W over some steps.

    Attributes
    ----------
    spans : (terms, 3), a term's first step, the step at which its slope turns, and the step after its last.
    slopes : (terms, 2), before and after that turn.
    roots : (steps,), of the lengths of the steps.
    coordinates : (terms, d), which of Sobol's each normal is, or -1 for Philox's. In a row, those come last.
    mirror : (d,), the unit normal of the plane in which a term's normals are reflected; or empty.
    """

    spans: NDArray[np.int64]
    slopes: Array
    roots: Array
    coordinates: NDArray[np.int64]
    mirror: Array


@kernel
def _fill_table(
    stream: Stream,
    numbers: Words,
    first_points: Words,
    layout: _Layout,
    first_block: int,
    first_step: int,
    space: Array,
    out: Array,
) -> None:
    """Fill a `Stream.table` from this block and step on, by the terms that reach it. `space` has d + 1 rows."""
    (blocks, steps, size), (spans, slopes, roots, coordinates, mirror) = out.shape, layout
    d, drawn = size // BLOCK, at(space, 0)
    for block in range(first_block, first_block + blocks):
        for term in range(len(spans)):
            begin, end = max(spans[term, 0], first_step), min(spans[term, 2], first_step + steps)
            if begin >= end:
                continue
            k = 0
            while k < d and coordinates[term, k] >= 0:
                _draw(stream, numbers, first_points, coordinates[term, k], block, at(drawn, k * BLOCK))
                k += 1
            normals(stream, block, term, d - k, at(drawn, k * BLOCK))
            if len(mirror):
                _reflect(mirror, drawn, at(space, size))
            for step in range(begin, end):
                weight = roots[step] * slopes[term, 0 if step < spans[term, 1] else 1]
                target = at(out, (block % blocks * steps + step % steps) * size)
                for m in range(size if term == 0 else 0):
                    target[m] = weight * drawn[m]
                for m in range(size if term else 0):
                    target[m] += weight * drawn[m]


def _layout(times: Array, d: int, direction: Array | None) -> _Layout:
    """The first term is the straight line to the end of a path, and each other moves the middle of a gap."""
    steps, halvings = len(times) - 1, _halvings(np.array(times, dtype=float).tobytes())
    before, after = np.diff(times[halvings], axis=1).T
    heights, straight = np.sqrt(before * after / (before + after)), 1 / math.sqrt(times[-1] - times[0])
    slopes = np.vstack([[straight, straight], np.column_stack([heights / before, -heights / after])])
    ranks, mirror = np.outer(np.arange(1, steps + 1), np.ones(d)), np.zeros(0)
    if direction is not None and d > 1 and 0 < (size := np.linalg.norm(direction)) < math.inf:
        # Householder's reflection, which takes the first axis to the line of that direction.
        mirror = direction / size + math.copysign(1, direction[0]) * np.eye(1, d)[0]
        mirror /= np.linalg.norm(mirror)
        ranks[:, 1:] *= min(d, _MOST_PRIORITY)
    numbers, _ = _direction_numbers()
    best, coordinates = np.argsort(ranks, axis=None, kind="stable")[: len(numbers)], np.full(steps * d, -1)
    coordinates[best] = np.arange(len(best))
    spans = np.vstack([[0, steps, steps], halvings])
    return _Layout(spans, slopes, np.sqrt(np.diff(times)), coordinates.reshape(steps, d), mirror)


class SobolPoints:
    """One scrambling of Sobol points, as the normals of paths in d dimensions on some times.

    The `stream` gives its address. The best coordinates move W along the `direction` (d,), if there is one.
    """

    def __init__(self, stream: Stream, times: Array, d: int, direction: Array | None = None) -> None:
        self._stream, self._d, self._steps = Stream(stream.seed, stream.purpose), d, len(times) - 1
        self._layout = _layout(times, d, direction)

    def drawn(self, blocks: range, steps: range | None = None) -> Stream:
        """A stream whose table has these blocks, at these steps or at all."""
        steps = steps or range(self._steps)
        shape = len(blocks), len(steps), self._d * BLOCK
        if math.prod(shape) > _SMALL_TABLE and (lacking := shortage(8.0 * math.prod(shape))):
            raise InputError(f'sequence = "sobol" {lacking}; use fewer steps, or sequence = "philox"')
        space, table = aligned_zeros((self._d + 1) * BLOCK), np.empty(shape)
        _fill_table(self._stream, *_direction_numbers(), self._layout, blocks.start, steps.start, space, table)
        return self._stream._replace(table=table)


Draws = Stream | SobolPoints


def at_step(draws: Draws, blocks: int, step: int) -> Stream:
    """A stream that has one step of the first so many blocks."""
    return draws if isinstance(draws, Stream) else draws.drawn(range(blocks), range(step, step + 1))
