"""Published figures beside those of jaxhiv. Each module has `sections()`."""
