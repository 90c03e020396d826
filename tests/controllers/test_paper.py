"""The paper's examples from their rig files, and its programs as printed beside ours."""

import dataclasses

import numpy as np
import pytest

import hil
from benchmarks import literal
from controllers.certificate.analysis import equilibrium
from tests import judge
from tests.controllers.plants import ARM, PLANE, arm, design_from, reactor, samples, surge, true_design


def from_config(configs, tmp_path, name, *replacement):
    text = (configs / f"{name}.toml").read_text(encoding="utf-8")
    rig = hil.Rig.from_text(text.replace(*replacement) if replacement else text)
    assert hil.acquire(rig, tmp_path / "log.arrow", fast=True).richness.samples == 10
    return rig, hil.synth(rig, tmp_path / "log.arrow").controller


@pytest.mark.parametrize(
    ("name", "plant", "beta", "most_gain"),
    [
        ("arm", arm, 0.62, 6),
        ("arm_larger", arm, 0.62, 6),
        ("surge", surge, 24.3, 400),
        ("surge_larger", surge, 24.3, 400),
        ("reactor", reactor, 1.47, 200),
        ("arm_integral", arm, 2.0, np.inf),
        ("arm_integral_larger", arm, 2.0, np.inf),
    ],
)
def test_each_example_works_from_ten_samples(configs, tmp_path, name, plant, beta, most_gain):
    rig, controller = from_config(configs, tmp_path, name)
    assert controller.guarantee == "exact" and controller.beta >= beta
    assert judge.is_true(controller.to_json(), plant)
    assert np.linalg.norm(controller.K, 2) <= most_gain
    final = hil.run(rig, controller, tmp_path / "run.arrow", duration_s=40, fast=True).final_state
    rest = equilibrium(controller).values
    assert final == pytest.approx({state: rest[state] for state in final}, abs=1e-4)


@pytest.mark.parametrize(
    ("name", "plant", "old", "new"),
    [("arm_larger", arm, "[-1, 1]", "[-100, 100]"), ("reactor", reactor, "0.05", "0.15")],
)
def test_wider_regions(configs, tmp_path, name, plant, old, new):
    assert judge.is_true(from_config(configs, tmp_path, name, old, new)[1].to_json(), plant)


@pytest.mark.parametrize(
    ("name", "printed", "rest"),
    [
        ("arm", [-3.9338, -15.3213, -7.9442, -1.8399, 0.0147], [-0.6382, 0, 0.2977, 0]),
        ("arm_larger", [-160.5762, -180.5945, -47.7729, -5.2879, 0.04, 0, 0], [-0.3447, 0, 1.1554, 0]),
    ],
)
def test_the_printed_gains_rest_where_the_paper_says(configs, tmp_path, name, printed, rest):
    controller = dataclasses.replace(from_config(configs, tmp_path, name)[1], K=np.array([printed]))
    assert equilibrium(controller).point == pytest.approx(rest, abs=1e-4)


def matrices(system, log, terms):
    states = [log[name] for name in system.states]
    X1 = np.array([log[f"{name}_dot"] for name in system.states])
    return X1, np.array([*states, *terms]), np.array([log[name] for name in system.inputs])


def rate(P, closed_loop, slopes):
    """The β of gains that the literal program gave, on the true plant, at these ∂Z/∂x."""
    root = np.linalg.cholesky(P)
    whitened = np.linalg.inv(root) @ closed_loop @ np.array(slopes) @ root
    return -np.linalg.eigvalsh(whitened + whitened.transpose(0, 2, 1)).max()


def test_whatever_the_printed_program_solves_ours_does():
    solved = 0
    for seed in range(30):
        random = np.random.default_rng(seed)
        n, m = random.integers(2, 5), random.integers(1, 3)
        A, B = random.normal(size=(n, n + 2)) * [*[1] * n, 0.5, 0.5], random.normal(size=(n, m))
        system = dataclasses.replace(
            ARM, states=ARM.states[:n], inputs=("u", "v")[:m], rate_hz=1e6
        )  # the printed program knows nothing of sampling

        def plant(x, u, A=A, B=B):
            return A @ np.array([*x, np.sin(x[0]), np.tanh(x[1])]) + B @ u

        log = samples(system, plant, count=12, seed=seed)
        X1, Z0, U0 = matrices(system, log, [np.sin(log["x1"]), np.tanh(log["x2"])])
        if answer := literal.contraction(X1, Z0, U0, np.eye(n, 2)):
            corners = [np.vstack([np.eye(n), np.eye(2, n) * [[a], [b]]]) for a in (-1, 1) for b in (-1, 1)]
            beta = rate(answer[1], A + B @ answer[0], corners)
            assert beta > 0
            keys = {"dictionary": ["sin(x1)", "tanh(x2)"], "noise": "none"}
            claim = {"kind": "lipschitz", "R_Q": np.eye(n, 2).tolist()}
            true_design(system, plant, {"count": 12, "seed": seed}, **keys)
            true_design(
                system, plant, {"count": 12, "seed": seed}, **keys, nonlinearity=claim, beta=beta / 100
            )
            solved += 1
    assert solved >= 15


def test_the_other_printed_programs_agree_with_ours():
    E_Delta, R_Q = 1e-3 * np.sqrt(40) * np.eye(4), np.eye(4, 1)
    keys = {"dictionary": ["cos(x1)"], "beta": 0.1}
    wave = {"load": lambda t: np.sin(2 * t + 1)}
    cases = [
        ({"noise": 1e-3}, {"E_Delta": E_Delta}, {"noise": {"bound": 1e-3}}),
        (
            {"noise": 1e-3},
            {"E_Delta": E_Delta, "R_D": 1e-3 * R_Q},
            {"noise": {"bound": 1e-3}, "remainder": {"R_D": (1e-3 * R_Q).tolist()}},
        ),
        (wave, {"W": np.array([f(0.2 * np.arange(40)) for f in (np.sin, np.cos)])}, {}),
    ]
    for sampling, theirs, ours in cases:
        log = samples(ARM, arm, **sampling)
        assert literal.contraction(*matrices(ARM, log, [np.cos(log["x1"])]), R_Q, **theirs)
        disturbance = {"frequencies_hz": [1 / np.pi] if "W" in theirs else []}
        true_design(ARM, arm, sampling, **keys, **ours, disturbance=disturbance)


def test_cancellation_cancels_what_the_printed_program_does():
    def plant(x, u):
        return [x[1], x[0] ** 3 + 2 * u[0]]

    log = samples(PLANE, plant)
    printed, _ = literal.linear(*matrices(PLANE, log, [log["x1"] ** 3]), cancel=True)
    keys = {"dictionary": ["x1^3"], "region": {"x1": (-5, 5)}, "beta": 1.0}
    ours = true_design(PLANE, plant, method="cancellation", **keys)
    assert ours.K[0, 2] == pytest.approx(printed[0, 2], abs=1e-5) == -0.5 and not ours.local


def test_noise_that_fools_the_printed_program_is_refused():
    log = samples(ARM, arm, count=30, noise=1e-3)
    K, P = literal.contraction(*matrices(ARM, log, [np.cos(log["x1"])]), np.eye(4, 1))
    A = np.array([[0, 1, 0, 0, 0], [-2, 0, 1, 0, -1.96], [0, 0, 0, 1, 0], [4 / 3, 0, -2 / 3, 0, 0]])
    assert rate(P, A + np.eye(4, 1, -3) * 20 / 3 @ K, [np.eye(5, 4)]) < 0
    with pytest.raises(hil.NoCertificate, match="not exact"):
        design_from(ARM, [log], dictionary=["cos(x1)"], noise="none")
