"""For the analyses that do not yet go through `common.build_result`."""

from jaxhiv.analyses.common.posterior import read_options, with_posterior

__all__ = ["read_options", "with_posterior"]
