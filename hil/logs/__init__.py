"""Logs: writing our own, and reading those of any tool."""
