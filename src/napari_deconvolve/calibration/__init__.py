"""Measuring gain, noise, background, saturation and defects on the image itself."""
