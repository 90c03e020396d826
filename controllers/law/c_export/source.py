"""Writes hil_law.h and hil_law.c. The tick follows `controllers.law.spec.Law`, step for step."""

import math
import textwrap
from collections.abc import Collection, Iterable

import numpy as np
from numpy.typing import NDArray

from controllers.law.c_export import text
from controllers.law.c_export.program import Program

__all__ = ["law_sources"]

_GAIN_REMARKS = {
    "K": "a row for each input, a column for each entry of Z",
    "offset": "added to K Z",
    "reference": "of each tracked output; change it between two steps",
    "transfer": "pseudo-inverse of the integrators' columns of K",
    "filter_tau_s": "time constant of the velocity filter",
}

# Plain float addition drops dt * error once it is below the integrator's last bit, and leaves an offset.
_COMPENSATED_SUM = """\
/* Kahan summation: increments below the last bit of the sum are carried, not lost. */
static inline void accumulate(hil_real *sum, hil_real *carry, hil_real increment) {
    const hil_real owed = increment + *carry;
    const hil_real total = *sum + owed;
    *carry = owed - (total - *sum);
    *sum = total;
}

"""

_SHORT_DOUBLE = """\
#if DBL_MANT_DIG < 53
#error "double is too short here for the gains that were certified: export the law in float"
#endif
"""


def law_sources(program: Program, *, for_board: bool = False) -> dict[str, str]:
    """The two files, by name.

    `for_board` leaves out the gains, which a board is sent, and the limits of measured signals, which its
    library checks.
    """
    return {"hil_law.h": _header(program, for_board), "hil_law.c": _implementation(program, for_board)}


def _block(lines: Iterable[str]) -> str:
    return textwrap.indent("\n".join(lines), "    ")


def enumeration(title: str, prefix: str, names: Collection[str]) -> str:
    """An enum that numbers `names` from zero, or nothing if there are none."""
    lines = [
        f"{identifier}," + ("" if identifier == prefix + name else f" /* {text.remark(name)} */")
        for name, identifier in zip(names, text.identifiers(prefix, names), strict=True)
    ]
    return f"/* {title} */\nenum {{\n{_block(lines)}\n}};\n\n" if lines else ""


def _carries(program: Program) -> int:
    """How many entries of Z are sums that need a carry. They follow the states."""
    return program.integrators.stop - len(program.law.states) if program.precision == "float" else 0


def _header(program: Program, for_board: bool) -> str:
    law = program.law
    gains = [
        f"hil_real {name}{''.join(f'[{size}]' for size in member.shape)}; /* {_GAIN_REMARKS[name]} */"
        for name, member in program.gains.items()
    ]
    state = ["hil_real z[HIL_LAW_TERMS]; /* Z, with the integrators as the next step will find them */"]
    if _carries(program):
        state.append(f"hil_real carry[{_carries(program)}];")
    if program.estimated:
        state += ["hil_real position_before[HIL_LAW_ESTIMATED];", "int started;"]
    state.append("int tripped; /* 0, or what hil_law_step returns until the next reset */")
    unwrapped = "".join(
        f"\n * Pass {text.remark(name)} unwrapped: it must not jump by a turn." for name in program.angles
    )
    enumerations = (
        enumeration("Entries of x.", "HIL_LAW_X_", program.signals)
        + enumeration("Entries of u.", "HIL_LAW_U_", law.inputs)
        + enumeration("Entries of Z.", "HIL_LAW_Z_", law.terms)
        + enumeration("Entries of reference.", "HIL_LAW_R_", law.track)
    )
    exported = "" if for_board else "extern const hil_law_gains hil_law_exported;\n\n"
    return f"""\
/* {"du/dt" if law.dynamic else "u"} = +K Z + offset. Written by contraction-hil; needs only libm. */
#ifndef HIL_LAW_H
#define HIL_LAW_H

#ifdef __cplusplus
extern "C" {{
#endif

typedef {program.precision} hil_real;

#define HIL_LAW_HASH 0x{program.structure_hash:08X}UL /* of everything but the gains */
#define HIL_LAW_SIGNALS {len(program.signals)}
#define HIL_LAW_INPUTS {len(law.inputs)}
#define HIL_LAW_TERMS {len(law.terms)}
#define HIL_LAW_ESTIMATED {len(program.estimated)}
#define HIL_LAW_TRACKED {len(law.track)}

{enumerations}typedef struct {{
{_block(gains)}
}} hil_law_gains;

typedef struct {{
{_block(state)}
}} hil_law_state;

{exported}/* Call before the first step, and to clear a trip. */
void hil_law_reset(hil_law_state *state);

/* One tick: from the signals x, and the time since the last tick, to the clipped inputs u.
 * Returns 0. On a trip it gives the safe input instead, and returns 1 + the index in Z of a state that is
 * outside its limits, or -1 for an output outside its limits or a value that is not finite.
 * A trip is latched until hil_law_reset.\
{unwrapped} */
int hil_law_step(hil_law_state *state, const hil_law_gains *gains, const hil_real *x, hil_real dt_s,
                 hil_real *u);

/* Call between two steps to change gains. It moves the integrators so that K Z + offset does not jump. */
void hil_law_retune(hil_law_state *state, const hil_law_gains *before, const hil_law_gains *after);

#ifdef __cplusplus
}}
#endif

#endif
"""


def _nested(member: NDArray[np.float64], precision: text.Precision) -> str:
    if member.ndim == 0:
        return text.number(float(member), precision)
    if member.ndim == 1:
        return text.initialiser(member, precision)
    return "{\n" + _block(f"{_nested(row, precision)}," for row in member) + "\n}"


def _implementation(program: Program, for_board: bool) -> str:
    law, precision = program.law, program.precision
    lows, highs = zip(*map(program.bounds, law.inputs), strict=True)
    members = [f".{name} = {_nested(member, precision)}," for name, member in program.gains.items()]
    exported = "" if for_board else f"const hil_law_gains hil_law_exported = {{\n{_block(members)}\n}};\n\n"
    reset = ["static const hil_law_state zero;", "*state = zero;"]
    if law.dynamic:
        reset.append(f"for (int i = 0; i < HIL_LAW_INPUTS; i++) state->z[{len(law.states)} + i] = safe[i];")
    checked = program.estimated if for_board else (*program.signals, *program.estimated)
    step = _block([*_observe(program), *_check(program, checked), *_command(program), *_integrate(program)])
    functions = text.helpers(step, precision) + (_COMPENSATED_SUM if _carries(program) else "")
    return f"""\
#include "hil_law.h"

#include <float.h>
#include <math.h>

#if defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__
#error "-ffast-math removes the checks for NaN: build this file without it"
#endif
{_SHORT_DOUBLE if precision == "double" else ""}
{exported}static const hil_real low[HIL_LAW_INPUTS] = {text.initialiser(lows, precision)};
static const hil_real high[HIL_LAW_INPUTS] = {text.initialiser(highs, precision)};
static const hil_real safe[HIL_LAW_INPUTS] = {text.initialiser(program.safe, precision)};

{functions}static inline hil_real feedback(const hil_law_gains *gains, int input, const hil_real *z) {{
    hil_real sum = gains->offset[input];
    for (int j = 0; j < HIL_LAW_TERMS; j++) sum += gains->K[input][j] * z[j];
    return sum;
}}

static int trip(hil_law_state *state, hil_real *u, int cause) {{
    for (int i = 0; i < HIL_LAW_INPUTS; i++) u[i] = safe[i];
    return state->tripped = cause;
}}

void hil_law_reset(hil_law_state *state) {{
{_block(reset)}
}}

int hil_law_step(hil_law_state *state, const hil_law_gains *gains, const hil_real *x, hil_real dt_s,
                 hil_real *u) {{
    if (state->tripped) return trip(state, u, state->tripped);

{step}
    return 0;
}}

void hil_law_retune(hil_law_state *state, const hil_law_gains *before, const hil_law_gains *after) {{
{_block(_retune(program))}
}}
"""


def _slots(program: Program) -> dict[str, str]:
    """Where C finds each name that a formula may use."""
    law = program.law
    in_z = (*law.states, *(law.inputs if law.dynamic else ()))
    return {name: f"x[{index}]" for index, name in enumerate(program.signals)} | {
        name: f"z[{index}]" for index, name in enumerate(in_z)
    }


def _observe(program: Program) -> list[str]:
    """Steps 1 and 2: Z, and the tracking errors."""
    law, slots = program.law, _slots(program)
    lines = ["hil_real *const z = state->z;"]
    if not (law.dynamic or law.track or program.estimated):
        lines.append("(void)dt_s;")
    lines += [f"{slots[name]} = x[{i}];" for i, name in enumerate(program.signals) if name in law.states]
    if program.estimated:
        lines.append("const hil_real tau_s = gains->filter_tau_s;")
        for index, name in enumerate(program.estimated):
            velocity, position = slots[name], slots[law.derivative_of[name]]
            before = f"state->position_before[{index}]"
            filtered = f"(tau_s * {velocity} + ({position} - {before})) / (tau_s + dt_s)"
            lines += [f"if (state->started) {velocity} = {filtered};", f"{before} = {position};"]
        lines.append("state->started = 1;")
    for index, term in enumerate(law.dictionary, program.integrators.stop):
        lines.append(f"z[{index}] = {text.formula(law.parse(term), slots, program.precision)};")
    if law.track:
        errors = [
            f"{text.formula(law.parse(output), slots, program.precision)} - gains->reference[{index}],"
            for index, output in enumerate(law.track)
        ]
        lines += ["const hil_real error[HIL_LAW_TRACKED] = {", _block(errors), "};"]
    return [*lines, ""]


def _check(program: Program, names: tuple[str, ...]) -> list[str]:
    """The trips. NaN is outside any limits. In a state with none it spoils K Z, which `_command` sees."""
    law, slots, lines = program.law, _slots(program), []
    for name in names:
        inside = [
            f"{slots[name]} {relation} {text.number(bound, program.precision)}"
            for relation, bound in zip((">=", "<="), program.bounds(name), strict=True)
            if math.isfinite(bound)
        ]
        cause = 1 + law.states.index(name) if name in law.states else -1
        if inside:
            lines.append(f"if (!({' && '.join(inside)})) return trip(state, u, {cause});")
    lines += [f"if (!isfinite(error[{r}])) return trip(state, u, -1);" for r in range(len(law.track))]
    return [*lines, ""] if lines else []


def _add(program: Program, index: str, increment: str) -> str:
    """Adds to the entry of Z that is `index` places after the states."""
    entry = f"z[{len(program.law.states)} + {index}]"
    if _carries(program):
        return f"accumulate(&{entry}, &state->carry[{index}], {increment});"
    return f"{entry} += {increment};"


def _command(program: Program) -> list[str]:
    """Steps 3 and 4."""
    law = program.law
    each_input = "for (int i = 0; i < HIL_LAW_INPUTS; i++)"
    lines = [
        "hil_real raw[HIL_LAW_INPUTS];",
        f"{each_input} raw[i] = feedback(gains, i, z);",
        each_input + " {",
    ]
    held = f"z[{len(law.states)} + i]"
    body = [_add(program, "i", "dt_s * raw[i]"), f"raw[i] = {held};"] if law.dynamic else []
    body.append("if (!isfinite(raw[i])) return trip(state, u, -1);")
    body.append("u[i] = raw[i] < low[i] ? low[i] : raw[i] > high[i] ? high[i] : raw[i];")
    if law.dynamic:
        body.append(f"{held} = u[i];")
    return [*lines, _block(body), "}"]


def _integrate(program: Program) -> list[str]:
    """Step 5."""
    law = program.law
    if not law.track:
        return []
    place = f"{len(law.inputs)} + r" if law.dynamic else "r"
    return [
        "",
        "/* An integrator rests while it would push a clipped input further out. */",
        "for (int r = 0; r < HIL_LAW_TRACKED; r++) {",
        "    int winds_up = 0;",
        "    for (int i = 0; i < HIL_LAW_INPUTS; i++) {",
        "        if (raw[i] == u[i]) continue;",
        f"        const hil_real push = gains->K[i][{program.integrators.start} + r] * error[r];",
        "        winds_up |= raw[i] > u[i] ? push > 0 : push < 0;",
        "    }",
        f"    if (!winds_up) {_add(program, place, 'dt_s * error[r]')}",
        "}",
    ]


def _retune(program: Program) -> list[str]:
    if not program.law.track:
        return ["(void)state, (void)before, (void)after; /* this law has no integrator */"]
    return [
        "hil_real jump[HIL_LAW_INPUTS];",
        "for (int i = 0; i < HIL_LAW_INPUTS; i++)",
        "    jump[i] = feedback(after, i, state->z) - feedback(before, i, state->z);",
        "for (int r = 0; r < HIL_LAW_TRACKED; r++)",
        "    for (int i = 0; i < HIL_LAW_INPUTS; i++)",
        f"        state->z[{program.integrators.start} + r] -= after->transfer[r][i] * jump[i];",
    ]
