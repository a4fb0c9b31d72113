"""From the index of a part to the bytes of its files, in this process or on a cluster's worker."""

import threading
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxepi.engine.cache import Cache
from jaxepi.engine.device import Device, Log, rows
from jaxepi.question.question import Answers
from jaxepi.results import parquet
from jaxepi.results.record import Partition
from jaxepi.results.tally import Tally
from jaxepi.sweep import precision
from jaxepi.sweep.devices import OtherCard, described, find_cards
from jaxepi.sweep.evaluator import Evaluator
from jaxepi.sweep.file import Sweep
from jaxepi.sweep.plan import versions
from jaxepi.sweep.shape import Shape

# A task's answers are held on the host: so much for one task, and for all that share a card.
_MOST_TASK_BYTES, _MOST_CARD_BYTES = 2**27, 2**29
_MOST_ROUNDS = 4  # times that one task fills a card


class FinishedPart(NamedTuple):
    number: int
    files: dict[str, Any]  # the Parquet bytes for each table
    tally: Tally
    log: Log  # of its worker, so far
    versions: dict[str, str]  # of the libraries that made it


class Worker:
    """Answers any parts of one sweep on the local devices. Its methods are thread-safe."""

    def __init__(
        self, sweep: Sweep, evaluator: Evaluator, device: str | None, engine: str, cores: int
    ) -> None:
        self._sweep, self._evaluator, self._engine = sweep, evaluator, engine
        self._shape, self._cache, self._log = Shape.of(sweep, evaluator), Cache.of_user(), Log()
        self._cards = cards = find_cards(device, engine)
        self._loads: dict[Any, int] = dict.fromkeys(cards, 0) or {None: 0}  # points on each
        self._lock = threading.Lock()
        self._description = described(cards, cores)
        self.devices, self.threads, self._points_per_task = len(cards) or cores, cores, 0
        if cards:
            # A task fills a card. Beyond that, more tasks let more cores share the work on the host.
            full, size = max(card.points_at_once for card in cards), self._shape.memory_per_point
            points = min(max(sweep.design.count // cores, full), _MOST_ROUNDS * full)
            self._points_per_task = max(min(points, _MOST_TASK_BYTES // size), 1)
            most = len(cards) * _MOST_CARD_BYTES // (self._points_per_task * size)
            self.threads = max(min(cores, most), 2 * len(cards))

    def describe(self) -> tuple[str, int]:
        """The devices, and the points that a task needs to fill one: 0 for a core, which any part fills."""
        return self._description, self._points_per_task

    def make_parts(self, layout: Partition, numbers: Sequence[int]) -> list[FinishedPart]:
        spans = [layout.span(number) for number in numbers]
        points = np.concatenate([np.arange(span.start, span.stop, dtype=np.int64) for span in spans])
        design = self._sweep.design.at(points)
        answers = self._evaluate(self._evaluator, design, len(points))
        columns: dict[str, Any] = {"point": points, **design, **answers.columns}
        columns[self._shape.cause.name] = answers.cause
        parts, start = [], 0
        for number, span in zip(numbers, spans, strict=True):
            own = slice(start, start := start + len(span))
            parts.append(
                self._part(
                    number, {name: columns[name][own] for name in layout.columns}, answers, own, layout
                )
            )
        return parts

    def check_precision(self) -> str | None:
        """A warning, if float32 misses float64 at some of a few points spread over the sweep."""
        request = self._sweep.request
        points = precision.points_to_check(self._sweep.design.count, self._shape.memory_per_point)
        design = self._sweep.design.at(points)
        exact = Evaluator(replace(request, precision="float64"))
        rough, right = (self._evaluate(one, design, len(points)) for one in (self._evaluator, exact))
        return precision.warning(rough, right, exact.columns.values(), request.simulate)

    def _evaluate(self, evaluator: Evaluator, design: dict[str, np.ndarray], count: int) -> Answers:
        with self._lock:
            card = min(self._loads, key=self._loads.__getitem__)
            self._loads[card] += count
        suits = evaluator.is_worth_native if card is None else not isinstance(card, OtherCard)
        is_native = suits if self._engine == "auto" else self._engine == "native"
        values = {name: design[name] for name in self._sweep.design.swept}
        try:
            return evaluator(values, count, Device(card, is_native, self._cache, self._log))
        finally:
            with self._lock:
                self._loads[card] -= count

    def _log_so_far(self) -> Log:
        causes = self._log.fallbacks.copy()
        if causes and self._cards and not self._cards[0].for_xla():
            advice = "XLA used the processor. To use a GPU it needs jaxepi[cuda12] or jaxepi[cuda13]"
            causes = {f"{cause}. {advice}" for cause in causes}
        return Log(self._log.engines.copy(), causes)

    def _part(
        self, number: int, columns: dict[str, Any], answers: Answers, own: slice, layout: Partition
    ) -> FinishedPart:
        schemas, points = self._shape.schemas, columns["point"]
        table = parquet.typed_table(
            (column for column in schemas["points"] if column.name in columns), columns
        )
        files = {"points": parquet.encode(table)}
        for name, axes in self._shape.axes.items():
            mesh = np.meshgrid(points, *axes.values(), indexing="ij", copy=False)
            long = dict(zip(("point", *axes), mesh, strict=True)) | rows(getattr(answers, name), own)
            kept = (
                one
                for one in schemas[name]
                if name != "trajectories" or one.name in layout.trajectory_columns
            )
            files[name] = parquet.encode(parquet.typed_table(kept, long))
        return FinishedPart(number, files, Tally.of(table), self._log_so_far(), versions())
