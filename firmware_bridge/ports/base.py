"""A carrier of whole payloads."""

from typing import Protocol


class Port(Protocol):
    """Sending never blocks: a payload with nowhere to go is lost, as on a wire."""

    address: str

    def open(self) -> None:
        """Raises LinkError, or LinkSetupError for a setting that can never work."""

    def send(self, payload: bytes) -> None: ...

    def receive(self, timeout_s: float) -> bytes | None:
        """The oldest payload waiting, or None if none comes in time. Raises LinkError if the port is gone."""

    def silence_advice(self) -> str:
        """What to try when nothing answers a greeting."""

    def close(self) -> None:
        """Never raises; may be repeated."""
