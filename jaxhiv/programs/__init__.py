"""Compiled programs that a command keeps whole, so that its next run need not even trace them."""

from jaxhiv.programs.program import expect_brief_work, is_keeping, jit, keep_in

__all__ = ["expect_brief_work", "is_keeping", "jit", "keep_in"]
