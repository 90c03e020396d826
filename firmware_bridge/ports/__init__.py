"""What carries payloads for the host: a serial line or a ZeroMQ socket, opened and used from Python."""
