"""Judges a controller file on the true plant. It imports nothing from the library.

The file's terms are evaluated by Python itself, and the Jacobian comes from complex steps through the true
closed loop, so a fault in parsing, bounding, fitting or the matrix inequality cannot hide itself here.
`dynamics(x, u)` returns ẋ and `outputs(x, u)` a dict of measured outputs. Both must accept complex arrays
with one column per point, as formulas written with numpy do.
"""

import numpy as np

FUNCTIONS = {name: getattr(np, name) for name in ("sin", "cos", "tan", "tanh", "exp", "log", "sqrt")}
FUNCTIONS |= {"atan": np.arctan, "pi": np.pi, "sign": lambda x: np.sign(x.real)}
FUNCTIONS["abs"] = lambda x: x * np.sign(x.real)


def coordinates(document):
    return document["terms"][: len(document["P"])]


def closed_loop(document, dynamics, outputs=None):
    """The function z -> dz/dt, with one column per point."""
    names, n, m = coordinates(document), len(document["states"]), len(document["inputs"])
    dynamic = document["law"] == "dynamic"
    K, offset = np.array(document["K"]), np.array(document["offset"])
    references = dict(document["track"])

    def field(z):
        scope = FUNCTIONS | document["rig"]["parameters"] | dict(zip(names, z, strict=True))

        def value(text):
            return eval(text.replace("^", "**"), {"__builtins__": {}}, scope)  # noqa: S307

        command = K @ np.array([*z, *map(value, document["terms"][len(names) :])]) + offset[:, None]
        x, u = z[:n], z[n : n + m] if dynamic else command
        scope |= outputs(x, u) if outputs else {}
        errors = [value(name[4:]) - references[name[4:]] for name in names[n + m * dynamic :]]
        rates = [*dynamics(x, u), *(command if dynamic else ()), *errors]
        return np.array(np.broadcast_arrays(*rates))

    return field


def sample_region(document, count=2000, reach=10.0, seed=0):
    """Points of the region, a third of each coordinate on its ends. An open end is cut at `reach`."""
    generator = np.random.default_rng(seed)
    rows = []
    for name in coordinates(document):
        low, high = document["region"].get(name, (None, None))
        low = low if low is not None else min(high or 0.0, 0.0) - reach
        high = high if high is not None else max(low, 0.0) + reach
        rows.append(np.clip(low + (high - low) * generator.uniform(-0.25, 1.25, count), low, high))
    return np.array(rows)


def jacobians(field, points):
    """One Jacobian per column of `points`."""
    step = 1e-40
    columns = [field(points + 1j * step * axis[:, None]).imag / step for axis in np.eye(len(points))]
    return np.transpose(columns, (2, 1, 0))


def true_beta(document, dynamics, outputs=None, **sampling):
    """The largest β with Jᵀ P⁻¹ + P⁻¹ J ⪯ -β P⁻¹ at every sampled point of the file's region."""
    P = np.array(document["P"])
    unit = np.sqrt(np.diag(P))
    root = np.linalg.cholesky(P / np.outer(unit, unit))
    J = jacobians(closed_loop(document, dynamics, outputs), sample_region(document, **sampling))
    whitened = np.linalg.inv(root) @ (J * unit / unit[:, None]) @ root
    return -np.linalg.eigvalsh(whitened + whitened.transpose(0, 2, 1)).max()


def is_true(document, dynamics, outputs=None, **sampling):
    """Whether the true plant contracts at the rate that the file claims."""
    return bool(true_beta(document, dynamics, outputs, **sampling) >= document["beta"] > 0)
