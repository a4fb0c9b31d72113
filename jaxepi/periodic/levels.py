"""The ladder of resolutions over one period. Every answer is found on a level, and corrected on its `finer` twin."""

from __future__ import annotations

from typing import NamedTuple

from jaxepi.age.resolution import AGE_RESOLUTIONS, AgeResolution
from jaxepi.numerics.precision import by_precision


class Level(NamedTuple):
    rank: int
    panels: int  # of equal width, beside those that breaks make
    nodes: int  # in each panel
    echoes: int  # delays through which a break is followed
    grading: int  # ever shorter panels just after a break
    room: int  # for more breaks than the model's defaults give, as a factor
    splits: int  # panels that go where a formula in time has a narrow peak or edge
    ages: AgeResolution

    @property
    def finer(self) -> Level:
        """It differs in every respect, so that no error is common to the two."""
        ages = self.ages._replace(splits=self.ages.splits * 5 // 4, depth=1.2 * self.ages.depth)
        return self._replace(
            panels=self.panels + 1,
            nodes=self.nodes + 2,
            echoes=self.echoes + 1,
            grading=self.grading + bool(self.grading),
            ages=ages,
        )

    @property
    def steady(self) -> AgeResolution:
        return AGE_RESOLUTIONS[min(self.rank, len(AGE_RESOLUTIONS) - 1)]


LEVELS = (
    Level(0, 7, 5, 2, 0, 1, 0, AgeResolution(8, 14, 24.0)),
    Level(1, 16, 6, 3, 1, 2, 20, AgeResolution(12, 28, 28.0)),
    Level(2, 48, 6, 5, 4, 8, 56, AgeResolution(10, 60, 34.0)),
    Level(3, 128, 6, 8, 8, 32, 128, AgeResolution(12, 120, 42.0)),
    Level(
        4, 1024, 6, 8, 12, 128, 512, AgeResolution(12, 120, 42.0)
    ),  # only where nothing has an age or a delay
)


def tolerance() -> float:
    """The relative correction that the finer twin may make. What is left after it is usually far less."""
    return by_precision(3e-7, 1e-3)
