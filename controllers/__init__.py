"""The mathematics: expressions, data, synthesis, certificates and the law. No I/O to a plant."""
