"""A user's files as bytes, text, archives, TOML and XML."""
