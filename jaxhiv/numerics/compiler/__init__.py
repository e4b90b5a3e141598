"""Making loops and batches compile to fast code. docs/compiler.md explains how."""
