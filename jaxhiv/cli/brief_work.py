"""Trading the speed of compiled code for the speed of compiling it."""

import importlib.metadata
import os
import sys


def prefer_quick_compilation() -> None:
    """For a command whose code runs for far less time than it takes to compile.

    It acts only in a process that has not loaded JAX, and so never on a caller's own settings.
    """
    if "jax" in sys.modules or "XLA_FLAGS" in os.environ:
        return
    # The older code generator is several times quicker, but XLA aborts on a flag it has dropped.
    if importlib.metadata.version("jaxlib").startswith("0.10."):
        os.environ["XLA_FLAGS"] = "--xla_cpu_use_fusion_emitters=false"

    import jax

    if "jax_disable_most_optimizations" in jax.config.values:
        jax.config.update("jax_disable_most_optimizations", True)
