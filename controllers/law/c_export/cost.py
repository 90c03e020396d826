"""Estimates of what a law costs an 8-bit AVR, which does its floating point in software."""

from collections.abc import Iterable
from dataclasses import dataclass

from controllers.law.c_export.program import CProgram
from controllers.law.c_export.tick import CTick
from controllers.law.statements import (
    DT,
    Accumulate,
    If,
    Loop,
    Operand,
    Repeat,
    Set,
    Statement,
    Value,
    as_value,
)

__all__ = ["LawCost", "avr_cost"]

# Cycles of avr-libc's routines on ordinary numbers, with the call.
_CYCLES = {"+": 115, "-": 120, "*": 140, "/": 490, "sqrt": 510, "sin": 1700, "cos": 1700, "tan": 2500}
_CYCLES |= {"atan": 2700, "exp": 2700, "log": 2400, "tanh": 3400, "**": 5200, "sign": 130, "isfinite": 30}
_CYCLES |= dict.fromkeys(("<", ">", "<=", ">=", "!=", "min", "max"), 40)
_MOVE_CYCLES = 8  # to load or store a float
_LOOP_CYCLES = 30  # for each pass
_CALL_CYCLES = 350  # hil_law_step itself
# Bytes of code.
_OPERATION_BYTES, _MOVE_BYTES, _LOOP_BYTES = 12, 13, 60
_FUNCTION_BYTES = {"sqrt": 130, "sin": 450, "cos": 450, "tan": 450, "atan": 400, "exp": 550, "log": 550}
_FUNCTION_BYTES |= {"tanh": 700, "**": 1300}
# The library that talks to the host, with the Arduino core. Each float of a sample adds to it.
_LINK_FLASH_BYTES, _LINK_RAM_BYTES, _LINK_CYCLES = 9400, 640, 4600
_SAMPLE_RAM_BYTES, _SAMPLE_CYCLES = 22, 620
_SUM_ADDITIONS = 4  # of a compensated sum


@dataclass(frozen=True)
class LawCost:
    """Of a whole sketch, apart from the user's own two functions."""

    cycles: int
    """Of a tick in which a move is being planned, and a sample is sent."""
    flash_bytes: int
    ram_bytes: int
    """With the stack."""


def avr_cost(program: CProgram) -> LawCost:
    """The sketch that `hil firmware` builds around `program`. Each figure is good to about 10%."""
    tick, counter = CTick(program.assembly, "float", program.estimated), _Counter()
    floats = len(program.signals) + len(program.law.inputs) + len(program.extras)
    cycles = _LINK_CYCLES + _SAMPLE_CYCLES * floats + _CALL_CYCLES + counter.cycles(tick.statements)
    functions = sum(_FUNCTION_BYTES.get(name, 0) for name in counter.used)
    # A parameter is kept twice, since an upload must not disturb the gains that are running.
    size = {"parameter": 8, "state": 4, "memo": 4, "scratch": 2, "flag": 1, "constant": 0}
    ram_bytes = 4 * tick.carries + sum(
        size[each.kind] * each.initial.size for each in program.assembly.variables
    )
    ram_bytes += _LINK_RAM_BYTES + _SAMPLE_RAM_BYTES * floats
    return LawCost(round(cycles), _LINK_FLASH_BYTES + counter.code_bytes + functions, ram_bytes)


class _Counter:
    """Counts the cycles of a tick in mid-run, and on the way adds up the code of every branch."""

    def __init__(self) -> None:
        self.code_bytes = 0
        self.used: set[str] = set()

    def cycles(self, statements: Iterable[Statement]) -> float:
        return sum(map(self._statement, statements))

    def _statement(self, statement: Statement) -> float:
        match statement:
            case Set(cell, value):
                return self._value(cell) + self._value(value)
            case Accumulate(cell, increment):
                return self._value(cell + increment) + (_SUM_ADDITIONS - 1) * _CYCLES["+"]
            case If(condition, then, otherwise):
                test, branches = self._value(condition), [self.cycles(then), self.cycles(otherwise)]
                taken = _in_mid_run(condition)
                return test + (sum(branches) / 2 if taken is None else branches[not taken])
            case Loop(_, count, body):
                self.code_bytes += _LOOP_BYTES
                return count * (_LOOP_CYCLES + self.cycles(body))
            case Repeat(body, condition):
                return self.cycles(body) + self._value(condition)
        return 0.0

    def _value(self, value: Operand) -> float:
        value = as_value(value)
        if value.operation == "term":
            return self._value(value.operands[1])
        if value.operation in ("number", "cell", "dt"):
            is_flag = value.operation == "cell" and value.operands[0].kind == "flag"
            self.code_bytes += 0 if is_flag else _MOVE_BYTES
            return 0.0 if is_flag else _MOVE_CYCLES
        parts = [self._value(each) for each in value.operands]
        if value.operation == "select":
            taken = _in_mid_run(value.operands[0])
            return parts[0] + (max(parts[1:]) if taken is None else parts[2 - taken])
        exponent = value.operands[-1]
        if value.operation == "**" and exponent.operation == "number" and exponent.operands[0].is_integer():
            return sum(parts) + abs(exponent.operands[0]) * _CYCLES["*"]
        if value.operation == "and" and _in_mid_run(value.operands[0]) is False:  # C goes no further
            parts[1] = 0.0
        self.used.add(value.operation)
        self.code_bytes += _OPERATION_BYTES
        return sum(parts) + _CYCLES.get(value.operation, 0)


def _in_mid_run(condition: Value) -> bool | None:
    """What a condition comes to in mid-run, with even ticks. None if that depends on the signals."""
    if condition.operation == "cell":
        variable = condition.operands[0]
        if variable.kind == "parameter":  # a block's switch
            return True
        return variable.name in ("running", "filtering") or variable.name.endswith("_started")
    if condition.operation in ("!=", ">"):
        left = condition.operands[0]
        # Even ticks, a reference that has not been reached, and a block that is turned on.
        if left is DT:
            return False
        if left.operation == "cell" and (
            left.operands[0].kind == "parameter" or left.operands[0].name == "plan_target"
        ):
            return True
    if condition.operation not in ("not", "and", "or"):
        return None
    parts = [_in_mid_run(each) for each in condition.operands]
    if None in parts:
        return False if condition.operation == "and" and False in parts else None
    return (
        not parts[0]
        if condition.operation == "not"
        else (all if condition.operation == "and" else any)(parts)
    )
