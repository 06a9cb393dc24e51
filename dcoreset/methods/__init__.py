"""The methods, each a sequence of passes. A method's folder has the mathematics only it uses."""
