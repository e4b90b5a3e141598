"""Reading tables and model files, and writing outputs."""
