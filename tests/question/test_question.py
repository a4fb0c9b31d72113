"""Joining the answers of several questions."""

import numpy as np

from jaxepi.causes import Cause, phrase_of
from jaxepi.question.question import Answers, worst


def test_the_cause_is_that_of_the_answer_whose_status_is_reported():
    early = Answers(np.array([0, 1, 1, 3, 4, 0]), cause=Cause.QUADRATURE.code())
    late = Answers(np.array([0, 3, 1, 1, 0, 4]), cause=np.array([1, 1, 1, 1, 1, 0]) * Cause.DRAINED.code("S"))
    status, cause = worst([early, late])
    assert status.tolist() == [0, 3, 1, 3, 4, 4]
    assert cause[0] == 0
    quadrature, unnamed = Cause.QUADRATURE.value[0], Cause.UNNAMED.value[0]
    assert [*map(phrase_of, cause[1:])] == ["S is drained", quadrature, quadrature, quadrature, unnamed]
