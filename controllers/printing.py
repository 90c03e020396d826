"""Text on its way to a terminal."""


def printable(text: str) -> str:
    """Text from a file or from another process must not steer the terminal that shows it."""
    return "".join(letter if letter.isprintable() or letter == "\n" else "?" for letter in text)
