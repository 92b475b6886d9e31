"""The dock that makes or measures a PSF, and the parts of it that the main dock shares."""
