"""Options that hold several numbers."""

from jaxhiv.errors import InputError


def numbers(text: str, flag: str) -> list[float]:
    """The numbers of text such as "1,5,10"."""
    try:
        return [float(word) for word in text.split(",") if word.strip()]
    except ValueError:
        raise InputError(f"{flag} '{text}' is not understood. Write numbers as 1,2.5,4.") from None
