"""The resolutions of the mesh over one period.

Every answer is found at one resolution and corrected at its `finer` one. The correction is the estimate of its error.
"""

from __future__ import annotations

from typing import NamedTuple

from jaxepi.age.resolution import AGE_RESOLUTIONS, AgeResolution
from jaxepi.numerics.precision import by_precision


class MeshResolution(NamedTuple):
    """All that decides the shapes of a kernel's arrays."""

    rank: int  # in MESH_RESOLUTIONS
    panels: int  # of equal width, before the breakpoints cut them
    nodes: int  # in each panel
    generations: int  # how many delays in a row a discontinuity is followed through
    grading: int  # ever shorter panels just after a breakpoint, for the fast transient that it may start
    capacity: int  # for more breakpoints than the model's defaults give, as a factor
    bisections: int  # of panels in which a formula has a narrow peak or a steep edge
    ages: AgeResolution

    @property
    def finer(self) -> MeshResolution:
        """It differs in its edges, its nodes and its ages, so that no error is common to the two."""
        ages = self.ages._replace(splits=self.ages.splits * 5 // 4, depth=1.2 * self.ages.depth)
        return self._replace(
            panels=self.panels + 1,
            nodes=self.nodes + 2,
            generations=self.generations + 1,
            grading=self.grading + bool(self.grading),
            ages=ages,
        )

    @property
    def steady(self) -> AgeResolution:
        """For a disease-free state that is steady."""
        return AGE_RESOLUTIONS[min(self.rank, len(AGE_RESOLUTIONS) - 1)]


MESH_RESOLUTIONS = (
    # rank, panels, nodes, generations, grading, capacity, bisections, ages
    MeshResolution(0, 7, 5, 2, 0, 1, 0, AgeResolution(8, 14, 24.0)),
    MeshResolution(1, 16, 6, 3, 1, 2, 20, AgeResolution(12, 28, 28.0)),
    MeshResolution(2, 48, 6, 5, 4, 8, 56, AgeResolution(10, 60, 34.0)),
    MeshResolution(3, 128, 6, 8, 8, 32, 128, AgeResolution(12, 120, 42.0)),
    MeshResolution(4, 1024, 6, 8, 12, 128, 512, AgeResolution(12, 120, 42.0)),
)


def tolerance() -> float:
    """The largest relative correction that the finer resolution may make. The error left is usually far less."""
    return by_precision(3e-7, 1e-3)
