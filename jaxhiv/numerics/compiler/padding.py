"""Array lengths from a short list, so that data of similar size share their compiled code."""


def padded_length(count: int, steps: int = 4) -> int:
    """The least length of `count` or more, among `steps` even ones between two powers of two."""
    step = max((1 << max(int(count).bit_length() - 1, 0)) // steps, 1)
    return -(-int(count) // step) * step
