"""The public classes and functions. `dcoreset` itself exports them."""
