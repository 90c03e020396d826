"""Gymnasium's Pendulum as a plant: python gymnasium_pendulum.py tcp://127.0.0.1:5555"""

import sys

import gymnasium
import numpy as np

import hil

pendulum = gymnasium.make("Pendulum-v1").unwrapped


def reset() -> np.ndarray:
    pendulum.reset(seed=0, options={"x_init": 0.2, "y_init": 0.1})  # near upright
    return pendulum.state


def step(u: np.ndarray) -> np.ndarray:
    pendulum.step(u)
    return pendulum.state


hil.serve(step, reset, sys.argv[1], states=["theta", "omega"], inputs=["u"], rate_hz=20, lock_step=True)
