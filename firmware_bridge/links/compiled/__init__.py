"""What the tick calls, as cached numba cfuncs: `driver` speaks the protocol over any `carrier`."""
