"""A law as one unrolled C function over one block of numbers.

The function depends only on the law's structure. Gains, limits and references are in the block, so new
gains need no compilation.
"""

import math
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from controllers.law.generated import load_generated
from controllers.law.spec import Law

__all__ = ["CompiledLaw"]

# The block starts with these.
STARTED = 0  # 0 until the velocity filter has seen a sample
ACTION = 1
TAU_S = 2
SIGNALS = 3  # the states, then the measured outputs

# What the next step does.
CONTROL = 0.0
OBSERVE = 1.0  # only estimate velocities
TAKE_OVER = 2.0  # first set the integrators so that u goes on from where it is; then CONTROL


@dataclass(frozen=True)
class Layout:
    """Where each vector starts in the block. Up to `reference` it is the same for all laws of a plant."""

    previous: int
    u: int
    excitation: int
    held: int
    low: int
    high: int
    reference: int
    integral: int
    tracked: int
    offset: int
    gain: int
    integral_inverse: int
    size: int

    @classmethod
    def of(cls, law: Law) -> "Layout":
        n, m, p = len(law.states), len(law.inputs), len(law.track)
        sizes = [SIGNALS + n + len(law.outputs), n, m, m, m, m, m, p, p, p, m, m * len(law.terms), p * m]
        return cls(*map(int, np.cumsum(sizes)))


class CompiledLaw:
    """`law`, ready to tick. `estimated` names the velocities that it must estimate itself.

    Compiled code calls `int32 step(double *memory, double dt_s)` at `address`, having put the signals
    (and any excitation) into `memory`; it leaves u there, and returns 1 instead if u is not finite.
    """

    def __init__(
        self, law: Law, limits: Mapping[str, tuple[float, float]], estimated: Collection[str] = ()
    ) -> None:
        self.law = law
        self.layout = at = Layout.of(law)
        self._function = load_generated(_source(law, at, estimated)).step
        self.address: int = self._function.address
        self.memory = memory = np.zeros(at.size)
        self.signals = memory[SIGNALS : at.previous]
        self.u = memory[at.u : at.excitation]
        self.held = memory[at.held : at.low]
        self.references = memory[at.reference : at.integral]
        self.integrals = memory[at.integral : at.tracked]

        if estimated:
            if law.velocity_filter_hz is None:
                raise ValueError("a law that estimates velocities needs velocity_filter_hz")
            memory[TAU_S] = 1 / (2 * math.pi * law.velocity_filter_hz)
        bounds = np.array([limits.get(name, (-math.inf, math.inf)) for name in law.inputs])
        memory[at.low : at.reference] = bounds.T.ravel()
        self.references[:] = list(law.track.values())
        memory[at.offset : at.gain] = law.offset
        memory[at.gain : at.integral_inverse] = np.ravel(law.K)
        if law.track:
            memory[at.integral_inverse :] = np.linalg.pinv(law.K[:, _integrator_columns(law)]).ravel()

    def step(self, x: ArrayLike, dt_s: float) -> NDArray[np.float64]:
        """One tick from Python. `x` is the states, then the outputs; estimated entries are ignored."""
        self.signals[:] = x
        pointer = self.memory.ctypes.data_as(self._function.ctypes.argtypes[0])
        if self._function.ctypes(pointer, dt_s):
            raise FloatingPointError("the law's output is not finite")
        return self.u.copy()


def _integrator_columns(law: Law) -> range:
    first = len(law.states) + (len(law.inputs) if law.dynamic else 0)
    return range(first, first + len(law.track))


def _source(law: Law, at: Layout, estimated: Collection[str]) -> str:
    body = "\n    ".join([*_velocity_lines(law, at, estimated), *_control_lines(law, at), "return 0"])
    return (
        "import math\n\nimport numba\nimport numpy as np\n\n\n"
        '@numba.cfunc("int32(CPointer(float64), float64)", cache=True, error_model="numpy")\n'
        f"def step(m, dt):\n    {body}\n"
    )


def _velocity_lines(law: Law, at: Layout, estimated: Collection[str]) -> Iterator[str]:
    def order(name: str) -> int:
        return 1 + order(law.derivative_of[name]) if name in estimated else 0

    # previous[i] is a position's last value, and a velocity's last estimate.
    changing = sorted(estimated, key=lambda name: (order(name), law.states.index(name)))
    for name in changing:
        v, p = law.states.index(name), law.states.index(law.derivative_of[name])
        change = f"m[{SIGNALS + p}] - m[{at.previous + p}]"
        filtered = f"(m[{TAU_S}] * m[{at.previous + v}] + ({change})) / (m[{TAU_S}] + dt)"
        yield f"m[{SIGNALS + v}] = {filtered} if m[{STARTED}] else 0.0"
    for i in sorted({law.states.index(each) for v in changing for each in (v, law.derivative_of[v])}):
        yield f"m[{at.previous + i}] = m[{SIGNALS + i}]"
    if changing:
        yield f"m[{STARTED}] = 1.0"


def _control_lines(law: Law, at: Layout) -> Iterator[str]:
    inputs, tracked, columns = range(len(law.inputs)), range(len(law.track)), _integrator_columns(law)
    slots = {name: f"m[{SIGNALS + i}]" for i, name in enumerate(law.states + law.outputs)}
    slots |= {name: f"m[{at.held + i}]" for i, name in enumerate(law.inputs)}

    def gain(row: int, column: int) -> str:
        return f"m[{at.gain + row * len(law.terms) + column}]"

    for j, output in enumerate(law.track):
        yield f"m[{at.tracked + j}] = {law.parse(output).python_source(slots)}"
    yield f"if m[{ACTION}] == {OBSERVE}:"
    yield "    return 0"

    z = {column: slots[name] for column, name in enumerate(law.terms[: columns.start])}
    for column, term in enumerate(law.dictionary, start=columns.stop):
        yield f"q{column} = {law.parse(term).python_source(slots)}"
        z[column] = f"q{column}"
    for i in inputs:
        yield f"rest{i} = m[{at.offset + i}] + " + " + ".join(f"{gain(i, c)} * {z[c]}" for c in z)

    yield f"if m[{ACTION}] == {TAKE_OVER}:"
    yield f"    m[{ACTION}] = {CONTROL}"
    for j in tracked:
        # A dynamic law cannot jump; it starts from du/dt = 0 instead.
        wanted = [f"({'0.0' if law.dynamic else f'm[{at.held + i}]'} - rest{i})" for i in inputs]
        products = (f"m[{at.integral_inverse + j * len(inputs) + i}] * {wanted[i]}" for i in inputs)
        yield f"    m[{at.integral + j}] = " + " + ".join(products)

    for i in inputs:
        total = " + ".join([f"rest{i}", *(f"{gain(i, columns[j])} * m[{at.integral + j}]" for j in tracked)])
        yield f"raw{i} = m[{at.held + i}] + dt * ({total})" if law.dynamic else f"raw{i} = {total}"
    for j in tracked:
        yield f"error{j} = m[{at.tracked + j}] - m[{at.reference + j}]"
    results = [*(f"raw{i}" for i in inputs), *(f"error{j}" for j in tracked)]
    yield f"if not math.isfinite({' + '.join(results)}):"
    yield "    return 1"

    for i in inputs:
        low, high = f"m[{at.low + i}]", f"m[{at.high + i}]"
        yield f"m[{at.held + i}] = min(max(raw{i}, {low}), {high})"
        yield f"wanted{i} = raw{i} + m[{at.excitation + i}]"
        yield f"u{i} = min(max(wanted{i}, {low}), {high})"
        yield f"m[{at.u + i}] = u{i}"
    for j in tracked:
        deeper = (f"(wanted{i} - u{i}) * {gain(i, columns[j])} * error{j} > 0.0" for i in inputs)
        yield f"if not ({' or '.join(deeper)}):"
        yield f"    m[{at.integral + j}] += dt * error{j}"
