"""Spectrum's country files, and the surveillance and populations that go with them."""
