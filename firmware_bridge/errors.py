"""Expected failures of a link. Each message names the cause and what to try."""

__all__ = ["LinkError", "LinkSetupError"]


class LinkError(Exception):
    """The plant cannot be reached, broke the protocol, or stopped."""

    exit_status = 4


class LinkSetupError(ValueError):
    """An address or a setting is wrong, whatever the plant does."""

    exit_status = 2
