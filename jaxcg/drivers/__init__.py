"""The loops that answer a solve's requests. Only they call the objective."""
