"""Statistics of times that may be censored: Kaplan-Meier curves, quantiles and exponents."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

Z = 1.959964  # 95% intervals


class Quantile(NamedTuple):
    """`inf` where the runs were censored before the curve got that far."""

    value: float
    low: float
    high: float


class Curve(NamedTuple):
    """The share converged by each time, with a pointwise 95% band."""

    time: Float[np.ndarray, " k"]
    share: Float[np.ndarray, " k"]
    low: Float[np.ndarray, " k"]
    high: Float[np.ndarray, " k"]

    def quantile(self, level: float) -> Quantile:
        """With the interval of Brookmeyer and Crowley: where the band crosses the level."""
        curves = self.share, self.high, self.low
        return Quantile(*(float(self.time[c >= level - 1e-12].min(initial=np.inf)) for c in curves))


def kaplan_meier(
    time: Float[np.ndarray, " k"], events: Int[np.ndarray, " k"], censored: Int[np.ndarray, " k"]
) -> Curve:
    """From counts at rising times. The band is Greenwood's, on the log-log scale."""
    events = events.astype(float)
    at_risk = np.cumsum((events + censored)[::-1])[::-1]
    survival = np.cumprod(1 - events / at_risk)
    with np.errstate(divide="ignore", invalid="ignore"):
        variance = np.cumsum(events / (at_risk * (at_risk - events)))
        width = np.exp(Z * np.nan_to_num(np.sqrt(variance) / -np.log(survival), posinf=0))
    return Curve(time, 1 - survival, 1 - survival ** (1 / width), 1 - survival**width)


def exponent(values: Sequence[float], medians: Sequence[Quantile]) -> Quantile | None:
    """The slope of ln median against ln value, by least squares, with a 95% interval.

    The interval is the wider of what sampling gives and what the scatter about the line does.
    """
    points = [
        (v, *q)
        for v, q in zip(values, medians, strict=True)
        if v > 0 and q.low > 0 and q.high < np.inf
    ]
    if len(points) < 2:
        return None
    x, y, low, high = np.log(points).T
    weights = (x - x.mean()) / np.sum((x - x.mean()) ** 2)
    slope = float(weights @ y)
    variance = np.sum((weights * (high - low) / (2 * Z)) ** 2)
    if len(points) > 2:
        scatter = np.sum((y - y.mean() - slope * (x - x.mean())) ** 2) / (len(points) - 2)
        variance = max(variance, scatter * np.sum(weights**2))
    return Quantile(
        slope, slope - Z * float(np.sqrt(variance)), slope + Z * float(np.sqrt(variance))
    )
