from .snippets import Source, as_command, as_python  # noqa: F401
from .tables import history_csv  # noqa: F401
