"""The optimum on the full table, with a certificate. Start at fit.py."""
