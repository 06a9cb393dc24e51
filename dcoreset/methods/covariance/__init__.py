"""Standard errors: classical, robust and clustered."""
