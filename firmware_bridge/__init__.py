"""The wire: messages, framing, links to a plant, and the firmware that speaks them."""
