"""The control law as it runs: its description and its compiled form."""
