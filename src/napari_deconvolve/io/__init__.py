"""Images and recipes on disk."""

from ..data.observation import Observation
from .files import read
from .recipe import load_recipe, save_recipe
from .saving import write

__all__ = ["Observation", "load_recipe", "read", "save_recipe", "write"]
