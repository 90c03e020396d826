"""The plant's rules, tick by tick, with no clock."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from firmware_bridge.links.base import PlantInfo
from firmware_bridge.plant.endpoint import Endpoint
from firmware_bridge.plant.function import FunctionPlant
from firmware_bridge.protocol.messages import (
    AckResult,
    Arm,
    Chunk,
    Command,
    Describe,
    Disarm,
    Hello,
    KeepAlive,
    Mode,
    State,
    encode,
)

SAFE = 0.25
WATCHDOG_TICKS = 5


def plant(lock_step=False, seq=0, greeted=True):
    """An integrator, x ← x + u."""
    limits = {"x": (-100, 100), "u": (-2, 2)}
    info = PlantInfo(("x",), ("u",), 100.0, limits, lock_step=lock_step, safe_input=(SAFE,))

    def make():
        x = np.zeros(1)
        return FunctionPlant(lambda u: np.add(x, u, out=x), lambda: x, info)

    endpoint = Endpoint(make, lambda _: None)
    endpoint.seq = seq
    if greeted:
        endpoint.handle(Hello())
    return endpoint


def arm(endpoint, session=7, mode=Mode.HOST, ticks=WATCHDOG_TICKS):
    return endpoint.handle(Arm(1, mode, session, ticks)).result


def command(endpoint, u, session=7, age=0):
    return endpoint.handle(Command(session, (endpoint.seq - age) % 2**32, (u,)))


def applied(endpoint):
    return endpoint.tick().values[-1]


@pytest.mark.parametrize("seq", [0, 2**32 - 3])
def test_a_command_acts_at_the_next_tick_clipped_until_the_watchdog_latches(seq):
    endpoint = plant(seq=seq)
    assert arm(endpoint) == AckResult.OK
    assert applied(endpoint) == SAFE
    command(endpoint, 9.0)
    assert [applied(endpoint) for _ in range(7)] == [2.0] * WATCHDOG_TICKS + [SAFE] * 2
    for message in (Hello(), Disarm(), Command(7, endpoint.seq, (1.0,))):
        endpoint.handle(message)
        assert (applied(endpoint), endpoint.state) == (SAFE, State.TRIP_WATCHDOG)
    assert arm(endpoint) == AckResult.STALE
    assert arm(endpoint, session=8) == AckResult.OK
    assert applied(endpoint) == SAFE
    command(endpoint, 1.0, session=8)
    assert applied(endpoint) == 1.0


def test_commands_from_before_a_rearming_are_never_applied():
    endpoint = plant()
    arm(endpoint)
    endpoint.tick()
    command(endpoint, 1.0)
    endpoint.handle(Disarm())
    arm(endpoint, session=8)
    command(endpoint, 1.5, session=8)  # answers a sample from before the arming
    assert applied(endpoint) == SAFE
    command(endpoint, 1.5, session=7)
    assert applied(endpoint) == SAFE


def test_repeated_old_and_future_commands_neither_act_nor_feed_the_watchdog():
    endpoint = plant()
    arm(endpoint)
    endpoint.tick()
    command(endpoint, 1.0)
    for age in range(1, WATCHDOG_TICKS + 1):
        assert applied(endpoint) == 1.0
        command(endpoint, -1.0, age=age)
        command(endpoint, -1.0, age=-1)
        endpoint.handle(KeepAlive(7, endpoint.seq))
    assert endpoint.tick().state == State.TRIP_WATCHDOG


def test_a_host_that_falls_ever_further_behind_trips_it():
    endpoint = plant()
    arm(endpoint)
    for tick in range(1, 4 * WATCHDOG_TICKS):
        endpoint.tick()
        endpoint.handle(Command(7, tick // 2, (1.0,)))
    assert endpoint.state == State.TRIP_WATCHDOG


def test_refusals():
    assert arm(plant(greeted=False)) == AckResult.NOT_GREETED
    endpoint = plant()
    assert {arm(endpoint, session=0), arm(endpoint, ticks=0), arm(endpoint, mode=3)} == {AckResult.BAD_VALUE}
    assert arm(endpoint, mode=Mode.ON_BOARD) == endpoint.handle(Chunk()).result == AckResult.UNSUPPORTED
    assert endpoint.handle(Describe(index=2)).result == AckResult.BAD_VALUE
    assert [arm(endpoint), arm(endpoint), arm(endpoint, session=8)] == [
        AckResult.OK,
        AckResult.OK,
        AckResult.BUSY,
    ]


@pytest.mark.parametrize("bad", [math.nan, math.inf])
def test_a_command_that_is_not_finite_trips(bad):
    endpoint = plant()
    arm(endpoint)
    endpoint.tick()
    command(endpoint, bad)
    assert (applied(endpoint), endpoint.state) == (SAFE, State.TRIP_INPUT)


def test_the_sample_that_leaves_its_limits_already_has_the_safe_input():
    endpoint = plant()
    arm(endpoint)
    while (sample := endpoint.tick()).values[0] <= 100:
        command(endpoint, 2.0)
    assert (sample.state, sample.values[-1]) == (State.TRIP_LIMIT, SAFE)


@pytest.mark.parametrize(("wild", "state"), [(math.nan, State.TRIP_MEASUREMENT), (999, State.TRIP_LIMIT)])
def test_a_wild_reading_is_ridden_through_and_a_run_of_them_trips(wild, state):
    readings = iter([wild, 0, wild, wild, 0, wild, wild, wild, 0])
    info = PlantInfo(("x",), ("u",), 100.0, {"x": (-100, 100)})
    endpoint = Endpoint(lambda: FunctionPlant(lambda _: [next(readings)], lambda: [0], info), lambda _: None)
    endpoint.handle(Hello())
    arm(endpoint, ticks=50)
    assert [endpoint.tick().state for _ in range(9)] == [State.ARMED] * 8 + [state]


def test_the_plant_waits_at_its_initial_state_for_each_host():
    endpoint = plant()
    for session in (1, 2):
        assert [endpoint.tick().values[0] for _ in range(3)] == [0, 0, 0]
        arm(endpoint, session)
        endpoint.tick()
        endpoint.handle(Hello())  # a repeat, which must not disturb the run
        assert endpoint.tick().values[0] == SAFE
        endpoint.handle(Disarm())
        endpoint.handle(Hello())


def test_lock_step_takes_one_step_for_a_command_however_often_it_comes():
    endpoint = plant(lock_step=True)
    arm(endpoint)
    assert endpoint.handle(KeepAlive(7, 0)).values[0] == 0
    first = command(endpoint, 1.5)
    assert first.values == (1.5, 1.5)
    assert command(endpoint, 1.5, age=1) == first
    endpoint.waited(0.04)
    assert endpoint.state == State.ARMED
    endpoint.waited(0.06)
    assert command(endpoint, 1.5).values == (1.5 + SAFE, SAFE)


SESSIONS = st.integers(0, 3)
MESSAGES = st.one_of(
    st.none(),
    st.builds(Arm, session=SESSIONS, watchdog_ticks=st.integers(0, 4), mode=st.sampled_from([0, 0, 1, 9])),
    st.builds(Command, SESSIONS, st.integers(0, 6), st.lists(st.floats(), max_size=2).map(tuple)),
    st.builds(Describe, index=st.integers(0, 3)),
    st.sampled_from([Hello(), Disarm(), KeepAlive(1, 1)]),
)


@given(script=st.lists(MESSAGES, min_size=10, max_size=60))
def test_whatever_the_host_says_the_input_is_within_limits_and_safe_unless_armed(script):
    endpoint = plant()
    for message in script:
        if message is None:
            sample = endpoint.tick()
            assert -2 <= sample.values[-1] <= 2
            assert sample.state == State.ARMED or sample.values[-1] == SAFE
        elif reply := endpoint.handle(message):
            assert encode(reply)[1] == message.token
