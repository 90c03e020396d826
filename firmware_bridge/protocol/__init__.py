"""The bytes on the wire, as docs/protocol.md specifies them. Nothing here does any I/O."""
