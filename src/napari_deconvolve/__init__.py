"""Deblur microscope and telescope images."""
