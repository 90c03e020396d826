"""Logs and controllers in the forms that other tools read."""
