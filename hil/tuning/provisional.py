"""What probing has learned: provisional feedback that holds the rig, and how to move it about."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from hil.loop.stages import Feedback
from hil.tuning.response import Response, cautious_gains
from hil.tuning.scope import Scope

MOST_JITTER = 0.02  # of an input's range: the noise that provisional gains may pass to it
# An error of this share of an output's span may take half of the input's range.
SATURATING_ERROR = 0.15


@dataclass(frozen=True)
class Pairing:
    """One tracked output, and the inputs that move it."""

    settling_s: float
    input_per_output: tuple[float, ...] = ()
    """Under rough gains: what to add to each input for the output to settle one unit higher."""
    input: str | None = None
    """The input under PD gains of our own. None where the rig file's rough gains hold the output."""
    responses: tuple[Response, ...] = ()
    """How it answers that input: on the fastest time scale first."""

    @property
    def coasts(self) -> bool:
        """Whether a close fit shows a free load: no spring to speak of, and damping too light to stop it."""
        slowest = self.responses[-1]
        spring, damping = slowest.stiffness * slowest.time_scale_s**2, slowest.damping * slowest.time_scale_s
        return spring < 0.2 and damping < 4 and self.responses[0].unexplained < 0.2


@dataclass(frozen=True)
class ProvisionalLoop:
    """Provisional feedback, with no certificate."""

    feedback: Feedback
    pairings: Mapping[str, Pairing] = field(default_factory=dict)
    amplitudes: tuple[float, ...] = ()
    """For each input, an excitation that is known to be small enough."""
    noise: Mapping[str, float] = field(default_factory=dict)
    drift: Mapping[str, float] = field(default_factory=dict)
    """Per second, of each output that creeps steadily on the safe input, as a motor under a load does."""
    falls: bool = False
    """Whether the rig needs feedback to stay within its limits."""
    starts_on_a_stop: bool = False

    @property
    def settling_s(self) -> float:
        return max(pairing.settling_s for pairing in self.pairings.values())

    @property
    def answer_s(self) -> float:
        """The time in which every output plainly answers its input."""
        return max(
            2 * each.responses[0].time_scale_s if each.responses else each.settling_s
            for each in self.pairings.values()
        )

    @property
    def last_resort(self) -> Feedback | None:
        """What takes over close to a limit. None is the safe input, on which some rigs would fall."""
        return self.feedback if self.falls else None

    def input_at(self, scope: Scope, signals: Mapping[str, float], name: str) -> float:
        """What the feedback asks of the input `name` at these signals, before clipping."""
        fed_back = sum(gain * signals[x] for x, gain in self.feedback.gains.get(name, {}).items())
        return self.feedback.added[scope.rig.plant.inputs.index(name)] + fed_back

    def with_loop(
        self, scope: Scope, name: str, output: str, responses: tuple[Response, ...], level: float, span: float
    ) -> "ProvisionalLoop":
        """With PD gains from `output` to the input `name`. The input stays as it was at `level`."""
        plant, feedback = scope.rig.plant, self.feedback
        index = plant.inputs.index(name)
        velocity = next((v for v, position in plant.derivative_of.items() if position == output), None)
        filter_s = 1 / (2 * np.pi * feedback.filter_hz)
        width, noise = float(np.ptp(scope.input_limits[index])), self.noise[output] + 1e-6 * span
        gains = cautious_gains(
            responses,
            scope.period_s,
            filter_s,
            min(0.5 * width / (SATURATING_ERROR * span), MOST_JITTER * width / noise),
            MOST_JITTER * width * (filter_s + scope.period_s) / noise if velocity else 0.0,
        )
        own = {output: -gains.proportional} | ({velocity: -gains.derivative} if velocity else {})
        before = feedback.gains.get(name, {})
        added = list(feedback.added)
        added[index] += (before.get(output, 0.0) - own[output]) * level
        settling_s = 3 / max(gains.decay_per_s, 0.2 / responses[-1].time_scale_s)
        return replace(
            self,
            feedback=Feedback({**feedback.gains, name: {**before, **own}}, tuple(added), feedback.filter_hz),
            pairings={**self.pairings, output: Pairing(settling_s, (), name, responses)},
        )
