"""The exceptions of the package."""

from .notes import Remedy


class InputError(ValueError):
    """An image, PSF, file or setting cannot be used; the message gives the cause and the remedy.

    A front end that words the remedy in its own way goes by `code` and `remedy`.
    """

    def __init__(self, *args: object, code: str = "", remedy: Remedy | None = None) -> None:
        super().__init__(*args)
        self.code, self.remedy = code, remedy


class MissingOptics(InputError):
    """A PSF of this `kind` cannot be computed without the parameters named in `missing`."""

    def __init__(self, message: str, kind: str = "", missing: tuple[str, ...] = ()) -> None:
        super().__init__(message, code="missing-optics")
        self.kind, self.missing = kind, missing


class Cancelled(Exception):
    """Unwinds a computation whose caller asked it to stop."""
