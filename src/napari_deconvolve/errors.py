"""The exceptions of the package."""


class InputError(ValueError):
    """An image, PSF, file or setting cannot be used; the message gives the cause and the remedy."""


class Cancelled(Exception):
    """Unwinds a computation whose caller asked it to stop."""
