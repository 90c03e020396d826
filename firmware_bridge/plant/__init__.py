"""The plant's end of the wire, for plants written in Python."""
