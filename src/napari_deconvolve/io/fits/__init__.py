"""FITS. Importing a module of this package imports astropy."""
