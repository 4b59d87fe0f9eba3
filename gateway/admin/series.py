"""Counters and histograms as plain numbers, turned into Prometheus families when scraped.

prometheus-client's own take a lock and several calls for each change, which one event loop does not need.
"""

from bisect import bisect_left
from collections import defaultdict
from itertools import accumulate

from prometheus_client.core import CounterMetricFamily, HistogramMetricFamily
from prometheus_client.utils import floatToGoString


class Counter:
    def __init__(self, name: str, doc: str, *labels: str) -> None:
        self._name, self._doc, self._labels = name, doc, labels
        self.totals = defaultdict[tuple[str, ...], float](float)
        """By the values of their labels."""

    def family(self) -> CounterMetricFamily:
        family = CounterMetricFamily(self._name, self._doc, labels=self._labels)
        for labels, total in self.totals.items():
            family.add_metric(labels, total)
        return family


class Histogram:
    def __init__(self, name: str, doc: str, bounds: tuple[float, ...], label: str) -> None:
        self._name, self._doc, self._bounds, self._label = name, doc, bounds, label
        self._counts = defaultdict[str, list[int]](lambda: [0] * (len(bounds) + 1))
        self._sums = defaultdict[str, float](float)

    def observe(self, label: str, value: float) -> None:
        self._counts[label][bisect_left(self._bounds, value)] += 1
        self._sums[label] += value

    def family(self) -> HistogramMetricFamily:
        family = HistogramMetricFamily(self._name, self._doc, labels=[self._label])
        edges = [*map(floatToGoString, self._bounds), "+Inf"]
        for label, counts in self._counts.items():
            family.add_metric([label], list(zip(edges, accumulate(counts), strict=True)), self._sums[label])
        return family
