"""From the command to the inputs that are sent: the held input of a dynamic law, shaping, and clipping."""

from collections.abc import Callable

from controllers.law.block import Block, ContinuousState, Wiring
from controllers.law.blocks.split import Split
from controllers.law.statements import (
    DT,
    NOT_FINITE,
    Accumulate,
    If,
    Operand,
    Return,
    Set,
    Statement,
    Value,
    apply,
    clip,
    differs,
    is_finite,
    select,
    set_each,
    total,
)

_LARGE = 1e30  # stands for an open limit among the parameters, which must be finite


def inputs(wiring: Wiring, splitting: bool) -> tuple[Block, list[Value]]:
    """The block, and for each input the command that would go on from the last tick without a jump.

    Static: raw = command. Dynamic: raw = held + dt command, then held ← clip(raw).
    Then u = clip(raw + excitation), where a shaped input's raw is first turned into the u of that effect.
    With `splitting`, the raw of two opposed inputs is given to one of them before that.
    """
    law, block = wiring.law, Block("inputs")
    feel, send = _shaping(wiring, block)
    split = Split(wiring, block) if splitting else None
    feel += split.gather() if split else []
    raw = wiring.held or list(wiring.command)
    block.start = feel + set_each(wiring.held, wiring.effect) if law.dynamic else feel

    if law.dynamic:
        block.update += map(Accumulate, wiring.held, (DT * command for command in wiring.command))
    # The integrators' errors count too, so that a NaN never gets into them.
    errors = (output - goal for output, goal in zip(wiring.tracked, wiring.goal, strict=True))
    block.update.append(If(~is_finite(total([*raw, *errors])), [Return(NOT_FINITE)]))
    if split:
        sharing, raw = split.share_out(raw)
        block.update += sharing
    for i, (u, excess) in enumerate(zip(wiring.u, wiring.excess, strict=True)):
        sent = send[i](raw[i])
        block.update += [
            Set(excess, (split.unless_idle(i, sent) if split else sent) + wiring.excitation[i]),
            Set(u, clip(excess, wiring.low[i], wiring.high[i])),
            Set(excess, excess - u),
        ]
    block.update += feel
    return block, _hold(wiring, block) if law.dynamic else list(wiring.effect)


def _hold(wiring: Wiring, block: Block) -> list[Value]:
    """Keeps the held inputs within their limits. Returns the rates at which they last moved."""
    law = wiring.law
    low, high = list(wiring.low), list(wiring.high)
    if law.shaping:
        ends = [[max(min(end, _LARGE), -_LARGE) for end in pair] for pair in wiring.effect_bounds]
        bounds = block.parameter("effect_limits", ends, "of each input's effect")
        low, high = ([bounds[i, side] for i in range(len(law.inputs))] for side in (0, 1))
    rates = block.state("held_rate", law.inputs, "du/dt at the last tick")
    for i, (name, held) in enumerate(zip(law.inputs, wiring.held, strict=True)):
        clipped = clip(held, low[i], high[i])
        block.update += [
            Set(rates[i], select(differs(held, clipped), 0.0, wiring.command[i])),
            Set(held, clipped),
        ]
        block.continuous.append(ContinuousState(name, "K Z + offset", 0.0, 1.0, "ahead"))
    return list(rates)


def _shaping(wiring: Wiring, block: Block) -> tuple[list[Statement], list[Callable[[Value], Value]]]:
    """The statements that find each input's effect, and for each input the way back from an effect.

    This is `controllers.model.shaping.InputShaping`, with its numbers as parameters.
    """
    law = wiring.law
    feel: list[Statement] = []
    send: list[Callable[[Value], Value]] = []
    for i, (name, u, effect) in enumerate(zip(law.inputs, wiring.u, wiring.effect, strict=True)):
        shape = law.shaping.get(name)
        if shape is None:
            feel += [Set(effect, u)] if wiring.effect is not wiring.u else []
            send.append(lambda wanted: wanted)
            continue
        ends = (*shape.dead_zone, sum(shape.dead_zone) / 2)
        zone = block.parameter(f"dead_zone_{i}", ends, "its low end, its high end and its middle")
        power: Operand = shape.exponent
        if power not in (1, 2):  # those two need no pow(), which takes a small processor long
            power = block.scalar(f"exponent_{i}", "parameter", shape.exponent, "of the curved gain")
        feel.append(Set(effect, u - clip(u, zone[0], zone[1])))
        if shape.exponent != 1:
            size = abs(effect) ** (power - 1) if isinstance(power, Value) else abs(effect)
            feel.append(Set(effect, select(differs(effect, 0.0), effect * size, 0.0)))
        send.append(_inverse(list(zone), power))
    return feel, send


def _inverse(zone: list[Value], power: Operand) -> Callable[[Value], Value]:
    def root(size: Value) -> Value:
        if isinstance(power, Value):
            return size ** (1 / power)
        return size if power == 1 else apply("sqrt", size)

    low, high, middle = zone
    return lambda v: select(v > 0, high + root(v), select(v < 0, low - root(-v), middle))
