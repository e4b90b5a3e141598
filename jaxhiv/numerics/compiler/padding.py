"""Array lengths from a short list, so that data of similar size share their compiled code."""


def padded_length(count: int, steps: int = 4) -> int:
    """The least length of `count` or more, among `steps` evenly spaced between two powers of two.

    With 4 steps, the lengths from 16 on are 16, 20, 24, 28, 32, 40, 48 and so on.
    """
    count = int(count)
    power_of_two = 1 << max(count.bit_length() - 1, 0)
    spacing = max(power_of_two // steps, 1)
    return count + -count % spacing
