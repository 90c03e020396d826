"""Why a wire link stops, as a driver's status and in words."""

from firmware_bridge.links.base import PlantInfo
from firmware_bridge.protocol.messages import State

GONE = -1
SILENT = -2
REBOOTED = -3
TRIPPED = -4
STALE = -5


def describe_state(state: int, culprit: int, info: PlantInfo) -> str:
    """Why a plant that was armed is now in `state`, and what to try."""
    name = info.channels[culprit] if culprit < len(info.channels) else "an estimated state"
    limits = "[{:g}, {:g}]".format(*info.limits[name]) if name in info.limits else "that it was built with"
    causes: dict[int, str] = {
        State.BOOTED: "the plant rebooted, and came up with its safe input. Check its power: a motor can "
        "brown a board out.",
        State.TRIP_WATCHDOG: "the plant's watchdog tripped, since commands stopped or came too late, and it "
        "put out its safe input. Run `hil doctor`, or raise plant.watchdog_s.",
        State.TRIP_LIMIT: f"{name} left the limits {limits}, so the plant tripped to its safe input. "
        "Use less excitation or a nearer reference.",
        State.TRIP_MEASUREMENT: f"{name} was not finite (NaN or infinite), so the plant tripped to its safe "
        "input. Check that sensor.",
        State.TRIP_INPUT: "an input was not finite, so the plant tripped to its safe input. Check the "
        "controller's dictionary for terms that are undefined here.",
    }
    return causes.get(state, "the plant was disarmed by something else. Is another program talking to it?")


def describe_silence(address: str, silence_s: float) -> str:
    return (
        f"the plant on {address} sent no sample for {silence_s:g} s: it has stalled, died or been "
        "disconnected. Check it, then run `hil doctor`."
    )


def silence_limit_s(rate_hz: float, watchdog_s: float | None) -> float:
    """How long the host listens to nothing before it gives a plant up."""
    return max(1.0, 3 / rate_hz, watchdog_s or 0.0)
