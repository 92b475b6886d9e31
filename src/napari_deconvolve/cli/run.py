"""``napari-deconvolve run``: many files, of which any may fail, in a run that may be cut short."""

import errno
import os
from pathlib import Path
from typing import Annotated, Any

import typer

from ..errors import InputError
from ..io.files import set_of
from .flags import with_options
from .paths import ENDINGS, find_inputs, name_results, plot_path, protect
from .process import Processor
from .request import Request, request_options
from .resume import mismatch
from .terminal import FAILED, INTERRUPTED, bars, reason, say

_DISK_FULL = (errno.ENOSPC, errno.EDQUOT)
_MOST_CONFLICTS_SHOWN = 5


@with_options(*request_options())
def run(
    images: Annotated[
        list[str], typer.Argument(help="Files, folders of them, or patterns.", metavar="IMAGE")
    ],
    output: Annotated[
        Path,
        typer.Option(
            "--output",
            "-o",
            help="A folder; for one image also a .fits, .ome.tif, .zarr or .npy file.",
            metavar="OUT",
        ),
    ],
    format: Annotated[
        str | None,
        typer.Option(
            help=f"Of the results in a folder: {', '.join(ENDINGS)}. By default like the input.",
            metavar="NAME",
        ),
    ] = None,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace files that are not this run's results.")
    ] = False,
    plot: Annotated[
        bool, typer.Option("--plot", help="Write the convergence plot beside each result.")
    ] = False,
    quiet: Annotated[bool, typer.Option("--quiet", "-q", help="Print only failures.")] = False,
    **options: Any,
) -> None:
    """Deconvolve images. Repeat an interrupted command to go on where it stopped.

    Example: napari-deconvolve run night/ --psf star.fits -o sharp/

    Exit status: 0 all done, 1 some images failed, 2 refused before starting, 130 interrupted.
    """
    request = Request(options)
    if not request.has_psf:
        raise InputError("There is no PSF. Add --psf FILE, or --psf-model and its flags.")
    sources = find_inputs(images, stack=request.stack, others=[*request.files, output])
    targets = name_results(sources, output, format)
    members = [member for source in sources for member in set_of(source)]
    protect([*members, *request.files], [*targets, *map(plot_path, targets if plot else ())])
    processor = Processor(request, request.fingerprints(), overwrite, plot)
    pending = _still_to_do(dict(zip(sources, targets, strict=True)), processor, quiet)

    earlier, done = len(sources) - len(pending), 0
    failures: dict[Path, str] = {}
    interrupted = False
    for source, target in pending.items():
        try:
            with bars(earlier + done + len(failures), len(sources), quiet=quiet) as progress:
                lines = processor.process(source, target, progress)
        except KeyboardInterrupt:
            interrupted = True
            break
        except Exception as error:
            failures[source] = reason(error)
            if len(pending) > 1:
                say(f"{source}: failed", error=True)
            if isinstance(error, OSError) and error.errno in _DISK_FULL:
                break
            continue
        done += 1
        if not quiet:
            say(f"{source} -> {target}")
            for line in lines:
                say(f"  {line}")

    left = len(pending) - done - len(failures)
    counts = {"done": done, "done earlier": earlier, "failed": len(failures), "not run": left}
    summary = ", ".join(f"{count} {what}" for what, count in counts.items() if count)
    if failures or interrupted or not quiet:
        say(f"{len(sources)} image{'s' * (len(sources) > 1)}: {summary}.")
    for source, why in failures.items():
        say(
            f"Failed: {why}" if why.startswith(str(source)) else f"Failed: {source}: {why}",
            error=True,
        )
    if left:
        cause = "Interrupted." if interrupted else "The disk is full. Make room."
        say(f"{cause} Repeat the command to go on from here.", error=True)
    if interrupted or failures:
        raise typer.Exit(INTERRUPTED if interrupted else FAILED)


def _still_to_do(pairs: dict[Path, Path], processor: Processor, quiet: bool) -> dict[Path, Path]:
    """Leave out what an earlier run finished, and refuse at once what would be mixed with it."""
    pending, conflicts = {}, []
    for source, target in pairs.items():
        plot = plot_path(target)
        if os.path.lexists(target):
            if (why := mismatch(target, source, processor.fingerprints)) is None:
                if processor.plot and not plot.exists() and not quiet:
                    say(f"{target} was done earlier without a plot. Delete it to get both.")
                continue
            conflicts.append(f"{target} {why}.")
        elif processor.plot and os.path.lexists(plot):
            conflicts.append(f"{plot} exists.")
        pending[source] = target
    if conflicts and not processor.overwrite:
        shown, hidden = conflicts[:_MOST_CONFLICTS_SHOWN], conflicts[_MOST_CONFLICTS_SHOWN:]
        more = f" {len(hidden)} more files are in the way." if hidden else ""
        raise InputError(
            f"{' '.join(shown)}{more} Nothing was changed. Give another -o, or add --overwrite."
        )
    return pending
