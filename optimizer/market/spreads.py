"""Forecasts the spread: by how much a quarter-hour's imbalance prices will differ from its day-ahead price.

A ridge regression has two parts. What is known a day ahead (the time, the place in the hour, steps in the price) gives
the usual spread. The last quarter-hours' spreads give the lean, which is the expected deviation from the usual spread.
Its course is modelled as a Markov chain.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from optimizer.aliases import Array

LEARNED_DAYS = 120  # of history that the fit is given
LEAST_QUARTERS = 2 * 96  # with known prices, before anything is learned
_HALF_LIFE_QUARTERS = 90 * 96  # of a quarter-hour's weight in the fit
_RIDGE = 15  # the penalty on each squared coefficient
_SPIKE = 20  # spreads are clipped to this many typical ones, so that one spike cannot steer the fit
_LEAN_EDGES = (0.02, 0.1, 0.25, 0.42, 0.58, 0.75, 0.9, 0.98)  # as quantiles; the money is in the tails


class PriceHistory(NamedTuple):
    """The prices of each quarter-hour in an unbroken run of whole local days. What is not known is NaN."""

    day: NDArray[np.int64]
    hour: Array
    price: Array
    shortage: Array
    surplus: Array

    def part(self, start: int, end: int) -> "PriceHistory":
        return PriceHistory._make(values[max(0, start) : end] for values in self)

    @property
    def spreads(self) -> Array:
        return np.column_stack([self.shortage - self.price, self.surplus - self.price])


class SpreadForecast(NamedTuple):
    """The forecast imbalance prices of some quarter-hours, in pairs: for a shortage, and for a surplus."""

    usual: Array  # for each quarter-hour, as known a day ahead
    expected: Array  # for each quarter-hour, as known when it begins
    leans: Array  # added to the usual prices; in rising order
    moves: Array  # the chance of each lean, after each lean

    @classmethod
    def flat(cls, price: Array) -> Self:
        """Make the forecast for when nothing is learned, in which a deviation costs a little either way."""
        pairs = price[:, None] + (0.2 * np.abs(price).mean() + 1e-3) * np.array([1, -1])
        return cls(pairs, pairs, np.zeros((1, 2)), np.ones((1, 1)))


def _delayed(values: Array, quarters: int) -> Array:
    """Return the values delayed by some quarter-hours, with zeros at the start."""
    return np.concatenate([np.zeros(quarters), values])[: len(values)]


def _mean_before(values: Array, quarters: int) -> Array:
    sums = np.cumsum(values)
    return (_delayed(sums, 1) - _delayed(sums, quarters + 1)) / quarters


def _group_means(group: NDArray[np.int64], values: Array) -> Array:
    """Return, for each value, the mean of its group."""
    return np.asarray((np.bincount(group, values) / np.maximum(1, np.bincount(group)))[group])


def _known_ahead(quarters: PriceHistory, scale: float) -> list[Array]:
    """Return the regression's columns that are known a day ahead: the time of day, and the shape of the price."""
    price, day = np.nan_to_num(quarters.price), quarters.day - quarters.day[0]
    place = np.round(4 * quarters.hour).astype(int) % 4
    hourly = _group_means(np.cumsum(place == 0), price)
    # The next day's prices may not be out, and the first hour has none before it.
    rise, next_rise = (
        np.where(np.roll(day, by) == day, sign * (hourly - np.roll(hourly, by)), 0) for by, sign in ((4, 1), (-4, -1))
    )
    columns = [np.ones(len(price)), np.tanh((price - _group_means(day, price)) / scale), np.tanh(price / 2 / scale)]
    columns += [1.0 * (price <= scale / 20), np.tanh(3 * (price - hourly) / scale)]
    for turns in (1, 2, 3):
        for wave in (np.sin, np.cos):
            columns += [(swing := 0.7 * wave(turns * np.pi * quarters.hour / 12)), swing * (place - 1.5) / 1.5]
    for here in (1.0 * (place == n) for n in range(4)):
        columns += [here, here * np.tanh(3 * rise / scale), here * np.tanh(3 * next_rise / scale)]
    return columns


def _known_at_start(quarters: PriceHistory, scale: float) -> list[Array]:
    """Return the regression's columns of recent spreads. Only quarter-hours that have ended enter each row."""
    short, long = np.nan_to_num(quarters.spreads / scale).T
    middle, dual = (short + long) / 2, 1.0 * (short - long > 1e-9)
    side, near = np.sign(middle) * (1 - dual), np.tanh(middle)
    far_short, far_long, far = (2 * np.tanh(spread / 5) for spread in (short, long, middle))
    columns = [_delayed(x, n) for n in (1, 2) for x in (np.tanh(short), np.tanh(long), far_short, far_long, side, dual)]
    columns += [_delayed(x, n) for n in (3, 4) for x in (near, far, side)] + [_delayed(near, n) for n in (5, 8, 96)]
    return columns + [_mean_before(x, n) for n in (12, 144) for x in (near, far_short, far_long, dual)]


@dataclass(frozen=True)
class Spreads:
    """The fitted regression, and the Markov chain of the lean."""

    scale: float  # the typical size of a spread
    usual: Array  # the coefficients of the fit on what is known a day ahead
    whole: Array  # those of the fit on all columns
    leans: Array  # the mean of each level
    moves: Array  # the chance of each level, after each level

    @classmethod
    def learned(cls, past: PriceHistory) -> Self | None:
        """Fit the model to a history, or return None while too little is known."""
        known = ~np.isnan(spreads := past.spreads).any(1)
        if known.sum() < LEAST_QUARTERS or not (scale := float(np.abs(spreads[known].mean(1)).mean())):
            return None
        ahead = _known_ahead(past, scale)
        rows, count = np.array([*ahead, *_known_at_start(past, scale)]).T[known], len(ahead)
        weighted = rows * 0.5 ** ((len(spreads) - np.flatnonzero(known)) / _HALF_LIFE_QUARTERS)[:, None]
        squares = weighted.T @ rows + np.diag([1e-3] + [_RIDGE] * (rows.shape[1] - 1))
        products = weighted.T @ spreads[known].clip(-_SPIKE * scale, _SPIKE * scale)
        whole, usual = np.linalg.solve(squares, products), np.linalg.solve(squares[:count, :count], products[:count])
        leans = rows @ whole - rows[:, :count] @ usual
        _, bins = np.unique(
            np.searchsorted(np.quantile(leans.mean(1), _LEAN_EDGES), leans.mean(1)), return_inverse=True
        )
        size = bins.max() + 1
        means = np.column_stack([np.bincount(bins, side) for side in leans.T]) / np.bincount(bins)[:, None]
        moves = np.bincount(size * bins[:-1] + bins[1:], minlength=size**2).reshape(size, size) + 0.1
        return cls(scale, usual, whole, means, moves / moves.sum(1, keepdims=True))

    def outlook(self, recent: PriceHistory, count: int) -> SpreadForecast:
        """Forecast the last `count` quarter-hours of a history that begins two days before them."""
        ahead = _known_ahead(recent, self.scale)
        rows, price = np.array([*ahead, *_known_at_start(recent, self.scale)]).T[-count:], recent.price[-count:, None]
        return SpreadForecast(
            price + rows[:, : len(ahead)] @ self.usual, price + rows @ self.whole, self.leans, self.moves
        )
