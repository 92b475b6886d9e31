import sys

from .fits import writer

sys.modules[__name__] = writer
