"""Which of several statuses counts."""

from jaxepi.causes import Cause
from jaxepi.model.across import across
from jaxepi.model.strata import Stratum
from jaxepi.numerics.status import SolverStatus
from jaxepi.status import Status

AGE, TOWN = Stratum("age", ("young", "old")), Stratum("town", ("port", "hill", "vale"))


def test_the_highest_code_counts_and_among_equals_the_first():
    sound = SolverStatus.ok().unless(True, Status.invalid, Cause.UNNAMED)
    assert tuple(sound) == (0, 0)
    first = sound.unless(False, Status.inaccurate, Cause.QUADRATURE).unless(
        False, Status.inaccurate, Cause.UNSETTLED
    )
    assert tuple(first) == (int(Status.inaccurate), Cause.QUADRATURE.code())
    worse = first.unless(False, Status.no_steady_state, Cause.COLLAPSE).worst(first)
    assert tuple(worse) == (int(Status.no_steady_state), Cause.COLLAPSE.code())


def test_every_group_gets_the_worst_status_with_its_own_cause():
    def over_groups(failing_town):
        def in_group(values):
            is_old, is_failing = values[AGE.key] == 1, values[TOWN.key] == failing_town
            status = SolverStatus.ok().unless(~is_failing, Status.inaccurate, Cause.QUADRATURE)
            return status.unless(~(is_failing & is_old), Status.unconverged, Cause.UNSETTLED).over(
                [AGE, TOWN]
            )

        return tuple(map(int, across([AGE, TOWN], in_group, {})))

    assert over_groups(2) == (int(Status.unconverged), Cause.UNSETTLED.code())
    assert over_groups(-1) == (0, 0)
