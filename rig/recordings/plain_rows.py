"""A fast parser for the times and channels of a long, regular spike list.

It gives up at anything unusual, and leaves that and every error message to the general parser.
"""

import os
from concurrent.futures import ThreadPoolExecutor
from itertools import accumulate, pairwise

import numpy as np
from numba import njit
from numpy.typing import NDArray

from rig.recordings.dialect import Dialect
from rig.recordings.model import Progress

_BLOCK_BYTES = 2**22
_MAX_THREADS = 8
_SLOT_BITS = 15
_MAX_LABELS = 2 ** (_SLOT_BITS - 1)
_POWERS_OF_TEN = 10.0 ** np.arange(23)
_NEWLINE, _QUOTE, _SPACE, _PLUS, _MINUS, _ZERO, _LOWER_E = b'\n" +-0e'
_LOWER_CASE_BIT = 0x20
# Labels are told apart by a 64-bit FNV-1a hash: at most a chance in 10^11 that two share one.
_FNV_OFFSET, _FNV_PRIME = np.uint64(0xCBF29CE484222325), np.uint64(0x100000001B3)


def parse(
    data: bytes, start: int, form: Dialect, time: int, channel: int, progress: Progress | None
) -> tuple[NDArray[np.float64], list[str], NDArray[np.int32]] | None:
    """Each row's time, the distinct channels, and each row's index into those."""
    text = np.frombuffer(data, dtype=np.uint8)
    layout = (ord(form.delimiter), ord("," if form.decimal == "comma" else "."), form.width)
    edges = [start]
    while edges[-1] < len(data):
        edges.append(data.find(b"\n", edges[-1] + _BLOCK_BYTES) + 1 or len(data))
    blocks = [text[first:stop] for first, stop in pairwise(edges)]
    names: dict[str, int] = {}
    with ThreadPoolExecutor(min(os.cpu_count() or 1, _MAX_THREADS)) as pool:
        rows = [0, *accumulate(pool.map(_count_rows, blocks))]
        times, index = np.empty(rows[-1]), np.empty(rows[-1], dtype=np.int32)
        parts = [slice(*span) for span in pairwise(rows)]
        jobs = [
            pool.submit(_read_rows, block, *layout, time, channel, times[part], index[part])
            for block, part in zip(blocks, parts, strict=True)
        ]
        for job, block, part, done in zip(jobs, blocks, parts, edges[1:], strict=True):
            cells = [_label(block[first:stop].tobytes()) for first, stop in job.result().tolist()]
            if not cells or not all(cells):
                pool.shutdown(cancel_futures=True)
                return None
            numbers = np.array([names.setdefault(cell, len(names)) for cell in cells], np.int32)
            index[part] = numbers.take(index[part])
            if progress:
                progress(done, len(data))
    return times, list(names), index


def _label(cell: bytes) -> str:
    """Empty if it is missing, or has quotation marks other than one pair around it."""
    text = cell.decode("utf-8").lstrip(" ")
    if len(text) > 1 and text[0] == text[-1] == '"':
        text = text[1:-1]
    return "" if '"' in text else text.strip()


@njit(cache=True, nogil=True)
def _count_rows(text: NDArray) -> int:
    """The lines that are not empty."""
    rows = int(text[0] != _NEWLINE)
    for position in range(len(text) - 1):
        rows += (text[position] == _NEWLINE) & (text[position + 1] != _NEWLINE)
    return rows


@njit(cache=True, nogil=True)
def _read_rows(
    text: NDArray,
    delimiter: int,
    mark: int,
    width: int,
    time: int,
    channel: int,
    times: NDArray,
    index: NDArray,
) -> NDArray:
    """Fill `times` and `index`. Gives where each label first stands, or nothing to give up."""
    hashes, numbers = np.zeros(2**_SLOT_BITS, np.uint64), np.full(2**_SLOT_BITS, -1, np.int32)
    spans, labels, position = np.empty((_MAX_LABELS, 2), np.int64), 0, 0
    for row in range(len(times)):
        while _at(text, position) == _NEWLINE and position < len(text):
            position += 1
        for column in range(width):
            if column == time:
                times[row], position = _number(text, position, mark)
            else:
                first, hashed, quotes = position, _FNV_OFFSET, 0
                byte = _at(text, position)
                while byte != delimiter and byte != _NEWLINE:
                    hashed = (hashed ^ np.uint64(byte)) * _FNV_PRIME
                    quotes += byte == _QUOTE
                    position += 1
                    byte = _at(text, position)
                if quotes & 1:
                    return spans[:0]
                if column == channel:
                    slot = np.int64(hashed) & (2**_SLOT_BITS - 1)
                    while numbers[slot] >= 0 and hashes[slot] != hashed:
                        slot = (slot + 1) & (2**_SLOT_BITS - 1)
                    if numbers[slot] < 0:
                        if labels == _MAX_LABELS:
                            return spans[:0]
                        hashes[slot], numbers[slot] = hashed, labels
                        spans[labels, 0], spans[labels, 1] = first, position
                        labels += 1
                    index[row] = numbers[slot]
            if _at(text, position) != (_NEWLINE if column == width - 1 else delimiter):
                return spans[:0]
            position += 1
        if np.isnan(times[row]):
            return spans[:0]
    return spans[:labels]


@njit(cache=True, forceinline=True)
def _at(text: NDArray, position: int) -> int:
    """Past its end, a block reads as line ends. An unsigned index spares a test for wrapping."""
    return text[np.uint64(position)] if position < len(text) else _NEWLINE


@njit(cache=True, forceinline=True)
def _is_digit(byte: int) -> bool:
    return _ZERO <= byte <= _ZERO + 9


@njit(cache=True, forceinline=True)
def _number(text: NDArray, position: int, mark: int) -> tuple[float, int]:
    """A decimal number and where it ends. NaN unless a float holds its whole part exactly."""
    while _at(text, position) == _SPACE:
        position += 1
    negative = _at(text, position) == _MINUS
    position += negative
    first, mantissa, decimals = position, 0, 0
    while _is_digit(_at(text, position)):
        mantissa = 10 * mantissa + _at(text, position) - _ZERO
        position += 1
    is_valid = 0 < position - first <= 15
    if _at(text, position) == mark:
        position += 1
        while _is_digit(_at(text, position)):
            if mantissa < 10**17:  # later digits are below a float's precision
                mantissa = 10 * mantissa + _at(text, position) - _ZERO
                decimals += 1
            position += 1
    if _at(text, position) | _LOWER_CASE_BIT == _LOWER_E:  # as C and Python write it: e-05
        sign = _at(text, position + 1)
        tens, ones = _at(text, position + 2), _at(text, position + 3)
        is_valid &= sign in (_PLUS, _MINUS) and _is_digit(tens) and _is_digit(ones)
        decimals += (10 * (tens - _ZERO) + ones - _ZERO) * (1 if sign == _MINUS else -1)
        position += 4
    if not is_valid or not 0 <= decimals < len(_POWERS_OF_TEN):
        return np.nan, position
    return (-mantissa if negative else mantissa) / _POWERS_OF_TEN[decimals], position
