"""Checking a certificate again, from the controller's own fields and with no solver."""

import dataclasses
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from controllers.certificate.controller import Controller
from controllers.certificate.extended import bound_signals, extend
from controllers.certificate.inequality import Inequality
from controllers.certificate.sampled import SampledLoop, require_sampled
from controllers.errors import InputError, NoCertificate

__all__ = ["Verification", "verify", "with_gains"]


@dataclass(frozen=True)
class Verification:
    """A controller whose certificate holds."""

    controller: Controller

    def summary(self) -> str:
        return f"The certificate holds.\n{self.controller.summary()}"

    def to_json(self) -> dict[str, Any]:
        document = self.controller.to_json()
        shown = ("beta", "guarantee", "region", "sampled", "assumptions", "warnings", "checksum")
        return {"verified": True} | {key: document[key] for key in shown}


def verify(controller: Controller | str | Path) -> Verification:
    """Check all that `controller` claims. The Jacobian bounds are derived again from the dictionary's text.

    Raises NoCertificate if a claim fails or the file was edited, and InputError if it cannot be read.
    """
    controller = Controller.load(controller)
    inequality = _inequality(controller)
    if not inequality.holds(controller.beta):
        best = inequality.proved_beta()
        found = f"only β = {best:.4g} is proved" if best > 0 else "no contraction is proved"
        raise NoCertificate(
            f"the certificate claims β = {controller.beta:.4g}, but for these gains, this metric and this "
            f"region {found}. Run `hil synth` again."
        )
    for assumption in inequality.signals.assumptions:
        if assumption not in controller.assumptions:
            raise NoCertificate(f"the certificate omits an assumption that it rests on: {assumption}")
    require_sampled(
        controller, rate_hz=controller.system.rate_hz, link_delay_s=0.0, estimated=controller.plant.unmeasured
    )
    _check_margins(controller)
    return Verification(controller)


def with_gains(controller: Controller, K: ArrayLike, offset: ArrayLike) -> Controller:
    """`controller` with slightly different gains, such as rounded ones, and the β that is proved for them.

    Raises NoCertificate if they no longer contract in its metric, or fail in the sampled loop.
    """
    changed = dataclasses.replace(
        controller, K=np.array(K, dtype=float), offset=np.array(offset, dtype=float)
    )
    beta = _inequality(changed).proved_beta()
    if not beta > 0:
        raise NoCertificate("the certificate does not hold for the changed gains.")
    changed = dataclasses.replace(changed, beta=min(beta, controller.beta))
    return verify(dataclasses.replace(changed, margins=SampledLoop.of(changed).margins())).controller


def _inequality(controller: Controller) -> Inequality:
    if not (np.all(np.isfinite(controller.K)) and np.all(np.isfinite(controller.offset))):
        raise NoCertificate("a gain or an offset is not a finite number.")
    try:
        extended = extend(controller)
        return Inequality(controller, extended, bound_signals(controller, extended))
    except InputError as error:
        raise NoCertificate(f"the certificate cannot hold: {error}") from None


def _check_margins(controller: Controller) -> None:
    if controller.margins is None:
        return
    loop = SampledLoop.of(controller)
    if not loop.bears_out(controller.margins):
        found = loop.margins()
        raise NoCertificate(
            f"the certificate overstates the sampled loop, which needs {found.lowest_rate_hz:.3g} Hz, "
            f"tolerates {1e3 * found.delay_margin_s:.3g} ms more dead time and has β = {found.beta:.3g}. "
            "Run `hil synth` again."
        )
