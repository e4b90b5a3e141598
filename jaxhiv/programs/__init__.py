"""Compiled programs that a command keeps whole, so that its next run need not even trace them."""

from jaxhiv.programs.program import jit, keep_in

__all__ = ["jit", "keep_in"]
