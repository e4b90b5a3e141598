"""The inputs of back-calculation."""
