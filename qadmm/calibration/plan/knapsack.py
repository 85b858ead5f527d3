"""Solves the multiple-choice knapsack problem exactly: one option for each item, least cost, within a total size.

For any price p ≥ 0 on size, call an option's `excess` the amount by which cost + p·size exceeds its item's least. A
choice that fits then costs a constant, plus its excesses, plus p times the room that it leaves unused. At the price
that solves the linear relaxation this surplus is small for the best choice, so a dynamic program over the sizes can
drop nearly all partial choices without losing that one.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray


def solve_knapsack(sizes: Sequence[Sequence[int]], costs: Sequence[Sequence[float]], capacity: int) -> list[int]:
    """The index of each item's option. The smallest options must fit together, and all costs must be finite."""
    all_sizes = [np.asarray(row, dtype=np.int64) for row in sizes]
    all_costs = [np.asarray(row, dtype=np.float64) for row in costs]
    assert sum(int(row.min()) for row in all_sizes) <= capacity
    price, fitting = _price(all_sizes, all_costs, capacity)
    if price == 0:
        return fitting
    values = [cost + price * size for size, cost in zip(all_sizes, all_costs, strict=True)]
    excesses = [value - value.min() for value in values]
    known = price * (capacity - sum(int(size[index]) for size, index in zip(all_sizes, fitting, strict=True)))
    # Any choice that is found under a limit on the surplus is the best of all, and a tight limit is searched fast.
    for limit in known * 4.0 ** np.arange(-8, 1):
        if limit > 0 and (found := _search(all_sizes, excesses, capacity, price, limit)) is not None:
            return found
    return fitting


def _price(sizes: list[NDArray], costs: list[NDArray], capacity: int) -> tuple[float, list[int]]:
    """The lowest price at which the options with the least cost + price·size fit, and those options."""

    def cheapest(price: float) -> list[int]:
        return [int(np.lexsort((size, cost + price * size))[0]) for size, cost in zip(sizes, costs, strict=True)]

    # The options change only at the slopes between two options of an item, so a price between those is unambiguous.
    slopes = []
    for size, cost in zip(sizes, costs, strict=True):
        more, saved = size[:, None] - size, cost - cost[:, None]
        slopes.append(saved[(more > 0) & (saved > 0)] / more[(more > 0) & (saved > 0)])
    prices = np.unique(np.concatenate([[0.0], *slopes]))
    above = np.append((prices[:-1] + prices[1:]) / 2, 2 * prices[-1] + 1)
    low, high = 0, len(prices) - 1
    while low < high:
        middle = (low + high) // 2
        if sum(int(size[index]) for size, index in zip(sizes, cheapest(above[middle]), strict=True)) <= capacity:
            high = middle
        else:
            low = middle + 1
    return float(prices[low]), cheapest(above[low])


def _search(
    sizes: list[NDArray], excesses: list[NDArray], capacity: int, price: float, limit: float
) -> list[int] | None:
    """The choice with the least surplus, if that is at most `limit`."""
    order = sorted(range(len(sizes)), key=lambda item: -sizes[item].max())
    options = [np.flatnonzero(excess <= limit) for excess in excesses]
    least_left = sum(int(sizes[item][options[item]].min()) for item in order)
    most_left = sum(int(sizes[item][options[item]].max()) for item in order)
    size, excess, origins = np.zeros(1, dtype=np.int64), np.zeros(1), []
    for item in order:
        own = sizes[item][options[item]]
        least_left, most_left = least_left - int(own.min()), most_left - int(own.max())
        size, excess = np.add.outer(size, own).ravel(), np.add.outer(excess, excesses[item][options[item]]).ravel()
        unused = np.maximum(capacity - most_left - size, 0)
        kept = np.flatnonzero((size + least_left <= capacity) & (excess + price * unused <= limit))
        if not len(kept):
            return None
        kept = kept[np.lexsort((excess[kept], size[kept]))]
        cost = excess[kept] - price * size[kept]
        kept = kept[np.append(True, cost[1:] < np.minimum.accumulate(cost)[:-1])]  # larger only if cheaper
        size, excess = size[kept], excess[kept]
        origins.append(kept)
    choice, state = [0] * len(sizes), len(size) - 1
    for item, kept in zip(reversed(order), reversed(origins), strict=True):
        state, option = divmod(int(kept[state]), len(options[item]))
        choice[item] = int(options[item][option])
    return choice
