"""An observation: pixels, their axes, and all that is known about them."""
