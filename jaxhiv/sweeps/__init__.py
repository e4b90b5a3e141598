"""Parameter sweeps: draws, sharded evaluation and the store."""
