"""Boards: their firmware, a controller as C, and the law running on the board itself."""
