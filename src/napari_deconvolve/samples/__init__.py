"""Simulated scenes with their PSF and a known truth. Nothing is downloaded."""

from .microscopy import cell
from .scene import Sample
from .sky import star_field, three_stars

__all__ = ["Sample", "cell", "star_field", "three_stars"]
