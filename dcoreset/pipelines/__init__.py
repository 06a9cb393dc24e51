"""The methods, as sequences of passes. None of them knows which engine it runs on."""
