"""Following the input that holds a reference. If a sensor drifts, it creeps away from the model's.

A load moves it too, but in steps. So only gradual growth counts, and only while the reference is held.
"""

import math
from typing import Any

from firmware_bridge.compiling import internal
from firmware_bridge.intrinsics import view
from hil.loop.guard.memory import GuardMemory
from hil.loop.monitor.thresholds import HOLDING_RULE

ROOM = 0.8  # of the way to a limit: how far a drifting sensor may seem to have taken the true output
ABRUPT = 1 / 3  # of the allowed growth, within one window
LASTING = 3  # windows of abrupt growth in a row, which no step of a load explains
WARNED = 0.5  # of the allowed growth


@internal
def runs_away(guard: GuardMemory, j: int, program: Any, memory: Any, t_s: float, dt_s: float) -> bool:
    """Whether this input has grown too far beyond what the fitted plant needs. It also sets the warning."""
    holding, rule = guard.holdings[j], view(program.holding_rules, len(guard.holdings), HOLDING_RULE)[j]
    if rule.output < 0:
        return False
    impulse, reference = memory[program.at_impulse + j], memory[program.at_reference + rule.output]
    off = abs(memory[program.at_tracked + rule.output] - reference) > rule.near
    if holding.program != program.number or reference != holding.reference or off:
        holding.program, holding.reference, holding.settling = program.number, reference, 2
    holding.due_impulse += memory[program.at_push + j] * dt_s
    holding.block_s += dt_s
    if holding.block_s < program.window_s:
        return False
    excess = (holding.due_impulse - (impulse - holding.first_impulse)) / holding.block_s
    growth, holding.excess = excess - holding.excess, excess
    holding.first_impulse, holding.due_impulse, holding.block_s = impulse, 0.0, 0.0
    if holding.settling:
        holding.settling -= 1
        return False

    ends = (rule.high - reference) * rule.input_per_output, (rule.low - reference) * rule.input_per_output
    up, down = _allowed(rule, max(ends)), _allowed(rule, -min(ends))
    was_abrupt = holding.abrupt * growth > 0
    if abs(growth) > ABRUPT * (up if growth > 0 else down):
        holding.abrupt = was_abrupt * holding.abrupt + (1 if growth > 0 else -1)
    else:
        holding.abrupt = 0
    # A step, with its tail, adds to neither sum. It does take back what went the other way.
    counts = abs(holding.abrupt) > LASTING or not (holding.abrupt or was_abrupt)
    holding.rise = max(holding.rise + (growth if counts else min(growth, 0.0)), 0.0)
    holding.fall = max(holding.fall - (growth if counts else max(growth, 0.0)), 0.0)
    share = max(holding.rise / up, holding.fall / down)
    warned = share > (WARNED / 2 if holding.warned else WARNED)
    if warned != holding.warned:
        holding.warned_s, holding.warned = t_s, warned
    return bool(share > 1)


@internal
def _allowed(rule: Any, to_the_limit: float) -> float:
    return float(
        max(min(ROOM * to_the_limit, rule.most) if to_the_limit < math.inf else rule.most, rule.least)
    )
