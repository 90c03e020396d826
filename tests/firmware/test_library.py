"""The C library, built for the host and worked by hand, against the Python side of the protocol."""

import ctypes
import json
import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from firmware_bridge.protocol import messages as m
from firmware_bridge.protocol.framing import Deframer, frame
from firmware_bridge.protocol.messages import AckResult, Mode, State
from hil.codegen.law import designed_law, program_for
from hil.commands.firmware import firmware
from hil.rig import Rig
from tests.firmware.host_board import SESSION, Board, build, sources
from tests.firmware.tools import COMPILERS, EMULATORS, LIBRARY, SANITISED, STRICT, STRICT_C99, call

pytestmark = pytest.mark.firmware

VECTORS = json.loads((Path(__file__).parents[2] / "docs" / "protocol_vectors.json").read_text())
PLANT = '[plant]\nstates = ["theta", "omega"]\ninputs = ["u"]\nrate_hz = 200\n'
PLAIN = Rig.from_text(PLANT + "[limits]\ntheta = [-2, 2]\nomega = [-30, 30]\nu = [-3, 3]")
ENCODER = Rig.from_text(
    PLANT
    + """
    derivative_of = { omega = "theta" }
    sends = ["theta"]
    angles = ["theta"]
    safe_input = { u = 0.25 }
    [limits]
    theta = [-8, 8]
    omega = [-100, 100]
    u = [-3, 3]
    [design]
    dictionary = ["sin(theta)"]
    track = { theta = 0.5 }
    [run]
    feedforward = false
    monitor = false
    """
)
SAFE = 0.25


def gains(K, offset=0.0):
    law = replace(designed_law(ENCODER), K=np.array([K], dtype=float), offset=np.array([offset]))
    return program_for(ENCODER, law, ("theta",))


@pytest.fixture(scope="module")
def plain_library(tmp_path_factory):
    return build(PLAIN, tmp_path_factory.mktemp("plain"), law=False)


@pytest.fixture(scope="module")
def encoder_library(tmp_path_factory):
    return build(ENCODER, tmp_path_factory.mktemp("encoder"), law=True)


@pytest.fixture
def board(encoder_library):
    return Board(encoder_library)


@pytest.mark.parametrize("target", COMPILERS)
def test_builds_as_strict_c99_with_no_heap(target, tmp_path):
    call(*COMPILERS[target], "-Os", *STRICT_C99, "-c", *sources(LIBRARY / "src"), cwd=tmp_path)
    nm = COMPILERS[target][0].replace("gcc", "nm")
    used = call(nm, "--undefined-only", *tmp_path.glob("*.o"))
    assert "hil_frame" in used and not any(name in used for name in ("alloc", "sbrk", "printf"))


# Framing.


class CDeframer(ctypes.Structure):
    _fields_ = (("payload", ctypes.c_char_p), ("capacity", ctypes.c_size_t), ("rest", ctypes.c_size_t * 2))


def c_frame(library, payload, split=0):
    out, size = ctypes.create_string_buffer(2 * len(payload) + 8), ctypes.c_size_t
    head, tail = payload[:split], payload[split:]
    return out[: library.hil_frame(out, head, size(len(head)), tail, size(len(tail)))]


def c_deframe(library, stream):
    buffer = ctypes.create_string_buffer(m.MAX_MESSAGE_BYTES + 2)
    deframer = CDeframer(ctypes.cast(buffer, ctypes.c_char_p), len(buffer))
    return [buffer[:size] for byte in stream if (size := library.hil_deframe(ctypes.byref(deframer), byte))]


def test_frames_agree_with_the_vectors(plain_library):
    for vector in VECTORS["messages"] + VECTORS["frames"]:
        payload, framed = bytes.fromhex(vector["payload"]), bytes.fromhex(vector["frame"])
        assert c_frame(plain_library, payload) == framed
        assert c_deframe(plain_library, framed) == [payload]
    for vector in VECTORS["rejected"]:
        assert c_deframe(plain_library, bytes.fromhex(vector["frame"]) + framed) == [payload], vector["why"]


def test_frames_agree_with_python_around_the_edge_of_a_cobs_block(plain_library):
    for size in (*range(248, 260), *range(502, 512)):
        for payload in (b"\7" * size, b"\7" * size + b"\0", b"\0" + b"\7" * size):
            assert c_frame(plain_library, payload, size // 2) == frame(payload)
            assert c_deframe(plain_library, frame(payload)) == [payload]


@given(pieces=st.lists(st.binary(max_size=8) | st.binary(min_size=1, max_size=300).map(frame), max_size=8))
def test_both_decoders_find_the_same_payloads_in_any_stream(plain_library, pieces):
    stream = b"".join(pieces)
    assert c_deframe(plain_library, stream) == Deframer().feed(stream)


def test_holds_the_conversation_of_the_vectors_byte_for_byte(plain_library):
    def vector(name, index=0):
        found = [each for each in VECTORS["messages"] if each["message"] == name]
        return bytes.fromhex(found[index]["frame"])

    board = Board(plain_library)
    assert board.exchange() == b"\0"
    assert board.exchange(vector("Hello")) == b"\0" + vector("Info")
    assert board.exchange(vector("Describe")) == b"\0" + vector("Signal")
    assert board.exchange(frame(m.encode(m.Describe(8, 0)))) == b"\0" + vector("Signal", 1)
    board.c.set_seq(999)
    assert board.exchange(vector("Arm")) == b"\0" + vector("Ack")
    board.tick(0.25, -1.5)
    assert board.exchange(vector("Command")) == b""
    board.time_us.value = 5_005_000
    board.c.interrupt()
    assert board.exchange() == vector("Sample")
    assert board.exchange(vector("Command64")) == b"" and board.u == 0.5
    assert board.exchange(vector("Disarm")) == b"\0" + frame(m.encode(m.Ack(11, AckResult.OK, 1002)))
    assert board.u == 0


def test_survives_a_fuzz_run_under_the_sanitizers(tmp_path):
    firmware(ENCODER, tmp_path, board="stm32f4")
    command = ["gcc", *SANITISED, *STRICT, "-I", tmp_path, EMULATORS / "fuzz.c", *sources(tmp_path)]
    call(*command, "-lm", "-o", tmp_path / "fuzz")
    rounds_by_state = [int(count) for count in call(tmp_path / "fuzz", 500_000).split()]
    assert min(rounds_by_state[State.DISARMED :]) > 100


# Driven by the host.


def test_is_safe_from_power_up_and_ignores_commands_until_armed(board):
    assert board.u == SAFE
    assert board.drive(1.0).state == State.BOOTED
    assert board.ask(m.Arm(0, Mode.HOST, SESSION, 5)) == AckResult.NOT_GREETED
    board.send(m.Hello())
    assert board.drive(1.0).state == State.DISARMED and board.u == SAFE


def test_a_command_is_clipped_applied_at_the_next_tick_and_echoed(board):
    board.arm()
    board.send(m.Command(SESSION, board.tick().seq, (-7.0,)))
    assert board.u == SAFE
    assert board.tick().values[-1] == board.u == -3 and board.sample.lag == 1


def test_ignores_repeated_early_and_foreign_commands(board):
    board.arm(watchdog_ticks=50)
    seq = board.drive(1.0).seq
    board.send(*(m.Command(*key, (2.0,)) for key in [(SESSION, seq - 1), (SESSION, seq + 1), (5, seq)]))
    board.send(m.Command(SESSION, seq, (2.0, 2.0)), m.KeepAlive(SESSION, seq))
    assert board.tick().values[-1] == 1 and board.sample.lag == 2


@pytest.mark.parametrize("first_seq", [0, 2**32 - 4])
def test_the_watchdog_trips_on_time_and_stays_tripped_until_a_new_session(board, first_seq):
    board.c.set_seq(first_seq)
    board.arm(watchdog_ticks=5)
    board.drive(1.0)
    assert [board.tick().values[-1] for _ in range(5)] == [1, 1, 1, 1, SAFE]
    board.send(m.Hello(), m.Disarm())
    assert board.arm() == AckResult.STALE
    assert board.drive(1.0).state == State.TRIP_WATCHDOG and board.u == SAFE
    assert board.arm(session=78) == AckResult.OK
    assert board.tick().values[-1] == SAFE
    assert board.drive(2.0, session=78).state == State.ARMED and board.u == 2


def test_a_second_host_cannot_arm_but_can_disarm(board):
    board.arm()
    board.drive(1.0)
    assert (board.arm(), board.arm(session=78)) == (AckResult.OK, AckResult.BUSY)
    assert board.u == 1
    assert board.ask(m.Disarm()) == AckResult.OK and board.u == SAFE


@pytest.mark.parametrize(
    ("omega", "u", "state", "culprit"),
    [
        (31, 1, State.TRIP_LIMIT, 1),
        (-31, 1, State.TRIP_LIMIT, 1),
        (math.nan, 1, State.TRIP_MEASUREMENT, 1),
        (0, math.nan, State.TRIP_INPUT, 0),
        (0, math.inf, State.TRIP_INPUT, 0),
    ],
)
def test_trips_and_latches(plain_library, omega, u, state, culprit):
    board = Board(plain_library)
    board.arm()
    board.send(m.Command(SESSION, board.drive(1.0).seq, (u,)))
    board.tick(0, 0.9 * omega)
    board.tick(0, omega)
    for _ in range(2 * math.isnan(omega) - 1):
        board.tick(0, omega)
    assert (board.sample.state, board.sample.culprit, board.u) == (state, culprit, 0)
    board.tick(0, 0)
    assert board.drive(1.0).state == state and board.u == 0


@pytest.mark.parametrize(("wild", "state"), [(math.nan, State.TRIP_MEASUREMENT), (99, State.TRIP_LIMIT)])
def test_a_wild_reading_is_ridden_through_and_a_run_of_them_trips(plain_library, wild, state):
    board = Board(plain_library)
    board.arm(watchdog_ticks=50)
    board.drive(1.0)
    states = [board.tick(0, omega).state for omega in (wild, 0, wild, wild, 0, wild, wild, wild)]
    assert states == [State.ARMED] * 7 + [state] and board.u == 0


def test_the_interrupt_goes_safe_if_the_main_loop_hangs(board):
    board.arm(Mode.HOST, watchdog_ticks=1000)
    seq = board.drive(1.0).seq
    for _ in range(50):  # a quarter of a second
        board.c.interrupt()
    assert board.u == 1
    board.c.interrupt()
    assert board.u == SAFE
    [sample] = board.send(m.Command(SESSION, seq, (1.0,)))
    assert (sample.state, sample.seq, board.u) == (State.TRIP_WATCHDOG, seq + 51, SAFE)


def test_a_write_that_hangs_and_then_lands_is_undone_at_once(board):
    board.arm(watchdog_ticks=5)
    board.send(m.Command(SESSION, board.tick().seq, (1.0,)))
    ctypes.c_int.in_dll(board.c, "hang_ticks").value = 10
    board.tick()
    assert (board.sample.state, board.sample.values[-1], board.u) == (State.TRIP_WATCHDOG, SAFE, SAFE)


def test_a_slow_line_loses_whole_samples_and_no_reply(board):
    board.room.value, received = 0, []
    for tick in range(100):
        board.room.value += 10
        board.c.interrupt()
        received += board.send(*([m.Describe(tick, 0)] if tick % 10 == 0 else []))
    assert [reply.token for reply in received if isinstance(reply, m.Signal)] == list(range(0, 100, 10))
    assert 20 < sum(isinstance(sample, m.Sample) for sample in received) < 50
    assert board._deframer.corrupt == 0


def test_a_wrapping_angle_counts_turns_only_while_armed(board):
    def turn_to(angles):
        return [board.tick(math.remainder(angle, math.tau)).values[0] for angle in angles]

    assert turn_to([2, 4, 6])[-1] == pytest.approx(6 - math.tau, abs=1e-5)
    board.arm(watchdog_ticks=50)
    assert turn_to([0, 2, 4, 6, 7.9]) == pytest.approx([0, 2, 4, 6, 7.9], abs=1e-5)
    assert board.sample.state == State.ARMED
    turn_to([8.1])
    assert board.sample.state == State.TRIP_LIMIT


@pytest.mark.parametrize("reading", [math.nan, math.inf])
def test_a_broken_angle_sensor_trips_and_leaves_no_trace(board, reading):
    board.arm()
    board.drive(1.0)
    states = [board.tick(reading).state for _ in range(3)]
    assert states[-1] == State.TRIP_MEASUREMENT and board.u == SAFE
    assert board.arm(session=78) == AckResult.OK
    assert board.tick(0.5).state == State.ARMED and board.sample.values[0] == 0.5


# On-board mode.


def test_a_board_with_no_law_says_so(plain_library):
    board = Board(plain_library)
    answers = [board.ask(request) for request in (m.SetReference(), m.Chunk(0, 0, (1.0,)), m.Commit())]
    assert {board.arm(Mode.ON_BOARD), *answers} == {AckResult.UNSUPPORTED}


def test_runs_its_law_only_once_it_has_gains(board):
    assert board.arm(Mode.ON_BOARD) == AckResult.UNSUPPORTED
    assert board.upload(gains([-2, 0, -100, 0])) == AckResult.OK
    assert board.ask(m.SetReference(0, 0, 0.75)) == AckResult.OK
    assert board.arm(Mode.ON_BOARD) == AckResult.OK
    # theta, the input applied; then the estimate of omega, the integrator, and the next input
    assert board.tick(1.0).values == pytest.approx([1, SAFE, 0, 0.25 / 200, -2])
    assert board.tick(1.0).values == pytest.approx([1, -2, 0, 0.5 / 200, -2.125])


def test_a_bad_upload_leaves_the_running_gains(board):
    board.upload(gains([-2, 0, 0, 0]))
    board.arm(Mode.ON_BOARD, watchdog_ticks=50)
    new = gains([1, 0, 0, 0])
    assert board.upload(new, crc32=1) == AckResult.BAD_CHECKSUM
    assert board.upload(new, count=3) == AckResult.BAD_CHECKSUM
    assert board.upload(new, law_hash=1) == AckResult.WRONG_LAW
    assert board.upload(gains([1, 0, 0, 0], math.nan)) == AckResult.BAD_VALUE
    assert board.ask(m.Chunk(0, len(new.gain_block) - 1, (1.0, 1.0))) == AckResult.BAD_VALUE
    assert board.ask(m.Chunk(0, 65535, (1.0,))) == AckResult.BAD_VALUE
    assert {board.ask(m.SetReference(0, *bad)) for bad in [(2, 0.0), (0, math.nan)]} == {AckResult.BAD_VALUE}
    assert board.tick(0.5).values[-1] == -1
    assert board.upload(new) == AckResult.OK
    assert board.tick(0.5).values[-1] == 0.5


def test_new_gains_take_over_without_a_jump(board):
    board.upload(gains([-2, 0, -1, 0]))
    board.arm(Mode.ON_BOARD, watchdog_ticks=50)
    before = board.tick(0.5).values[-1]
    board.upload(gains([-5, 0, -4, 1], offset=0.5))
    assert board.tick(0.5).values[-1] == pytest.approx(before, abs=1e-6)


@pytest.mark.parametrize(
    ("mode", "state", "u"),
    [(Mode.ON_BOARD, State.TRIP_WATCHDOG, SAFE), (Mode.ON_BOARD_UNATTENDED, State.ON_BOARD, -1)],
)
def test_the_watchdog_policy_is_the_one_asked_for(board, mode, state, u):
    board.upload(gains([-2, 0, 0, 0]))
    board.arm(mode, watchdog_ticks=5)
    for _ in range(20):
        board.send(m.KeepAlive(SESSION, board.tick(0.5).seq))
    assert board.u == -1
    for _ in range(20):
        board.tick()
    assert (board.sample.state, board.u) == (state, u)


def test_a_law_whose_output_overflows_trips(board):
    board.upload(gains([3e38, 0, 0, 0]))
    board.arm(Mode.ON_BOARD_UNATTENDED)
    assert board.tick(2.0).state == State.TRIP_INPUT and board.u == SAFE
    assert board.arm(Mode.ON_BOARD, session=78) == AckResult.OK
    assert board.tick(0.0).state == State.ON_BOARD


def test_an_estimated_velocity_trips_an_unattended_board(board):
    board.upload(gains([-2, 0, 0, 0]))
    board.arm(Mode.ON_BOARD_UNATTENDED)
    board.tick(0.5)
    board.tick(1.5)
    assert (board.sample.state, board.sample.culprit, board.u) == (State.TRIP_LIMIT, 2, SAFE)
    assert board.sample.values == (1.5, SAFE)
