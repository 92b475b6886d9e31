"""The part of the main dock that says what to deconvolve, and how."""
