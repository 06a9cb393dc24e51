"""Exact fits with very many levels: Newton's method on the table's own sparse Hessian."""
