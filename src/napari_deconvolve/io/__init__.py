"""Images and recipes on disk."""

from .files import read
from .image import ImageData
from .recipe import load_recipe, save_recipe
from .saving import write

__all__ = ["ImageData", "load_recipe", "read", "save_recipe", "write"]
