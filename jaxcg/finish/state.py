"""The state of the finish of a solve with no `gtol`."""

import enum
from typing import NamedTuple

from jax import Array

from jaxcg.finish.measurement import Measurement
from jaxcg.finish.stall import Records
from jaxcg.finish.verdict import Past


class Reason(enum.IntEnum):
    """Why the finish has the turn."""

    STALLED = 0
    BLOCKED = 1  # f would not follow its gradient
    SLOW = 2  # only the scales are wanted


class Then(enum.IntEnum):
    """What follows the search along the finish's direction."""

    DESCEND = 0
    TEST = 1  # if that took the whole step, since Newton's method is then doing better
    SUCCEED = 2


class Growth(NamedTuple):
    """Of the mean |x|, in stretches of a tenth."""

    size: Array  # at the end of the last stretch
    f: Array  # there
    f_before: Array  # at its start


class FinishState(NamedTuple):
    start_size: Array  # ‖x0‖∞
    records: Records
    growth: Growth
    window_g: Array  # the record a window ago, or 0 once the scales have been measured
    trigger: Array  # the share of f's resolution at which a predicted reduction calls a test
    reason: Array
    then: Array
    lowest_f: Array  # at any test
    unseen: Array  # the fall that the slopes gave the last Newton step, if f stayed level
    past: Past
    cause: Array
    measurement: Measurement
