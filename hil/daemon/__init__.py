"""A long-lived owner of the link, and the clients that talk to it."""
