"""How near Richardson–Lucy's automatic stop comes to the best iterate, and at what cost.

    python benchmarks/stopping.py [accuracy] [cost] [beta] [--quick] [--design] [--cases]

With no part named, all three run. Each prints a Markdown table.
"""

import argparse
import time

import numpy as np
from automatic_scenes import DESIGN, OPTICS, PEAKS, REPORT, flawed_cases, make_case, plain_cases

import napari_deconvolve as nd

LIMIT = 1000


def run(case, **settings):
    return nd.deconvolve(case.image, case.psf, threads=1, **case.given, **settings)


def stopped(case):
    return run(case, method="rl", acceleration="nesterov", stop="auto")


def error(case, result):
    return np.linalg.norm(result.image - case.truth) / np.linalg.norm(case.truth)


def accelerated(case, acceleration="biggs-andrews", iterations=LIMIT, **settings):
    return run(case, method="rl", acceleration=acceleration, iterations=iterations, **settings)


def best_iterate(case, acceleration="biggs-andrews"):
    return accelerated(case, acceleration, stop="min-error", truth=case.truth)


def compare(case):
    """Return the error of each rule over that of the best iterate."""
    best = error(case, best_iterate(case))
    automatic = error(case, stopped(case))
    rivals = {
        "30 iterations": accelerated(case, iterations=30),
        "Discrepancy, exact gain": accelerated(case, stop="discrepancy", **case.camera),
        "Wiener": accelerated(case, stop="wiener"),
    }
    return {
        "Automatic stop": automatic / best,
        **{name: error(case, result) / best for name, result in rivals.items()},
        "Automatic stop, over the best Nesterov iterate": automatic
        / error(case, best_iterate(case, "nesterov")),
    }


def summarise(title, rows):
    print(f"\n| {title} ({len(rows)} cases) | median | within 1.10 | above 1.35 | worst |")
    print("|---|---|---|---|---|")
    for rule in rows[0]:
        ratios = np.array([row[rule] for row in rows])
        print(
            f"| {rule} | {np.median(ratios):.3f} | {np.mean(ratios <= 1.1):.0%} "
            f"| {np.sum(ratios > 1.35)} | {ratios.max():.2f} |",
            flush=True,
        )


def accuracy(scenes, report):
    for title, cases in (("Photon noise", plain_cases), ("Flawed data", flawed_cases)):
        rows = []
        for recipe in cases(scenes):
            case = make_case(*recipe)
            rows.append(compare(case))
            report(case.name, *(f"{ratio:.3f}" for ratio in rows[-1].values()))
        summarise(title, rows)


def flat_recipes(scenes):
    """One case for each 2-D scene; between them they have every PSF and light level."""
    flat = [name for name, (_, ndim) in scenes.items() if ndim == 2]
    return [(name, OPTICS[(i + i // 4) % 4], PEAKS[i % 4]) for i, name in enumerate(flat)]


def timed(function, *arguments, **keywords):
    began = time.process_time()
    result = function(*arguments, **keywords)
    return result, time.process_time() - began


def cost(scenes, report):
    print("\n| size | cases | median cost | greatest cost | median error ratio | worst |")
    print("|---|---|---|---|---|---|")
    stopped(make_case(*flat_recipes(scenes)[0]))  # The first run pays for imports.
    for side, count in ((512, 8), (1024, 4)):
        costs, ratios = [], []
        for recipe in flat_recipes(scenes)[:count]:
            case = make_case(*recipe, side=side)
            best, needed = timed(accelerated, case, iterations=best_iterate(case).iterations)
            automatic, spent = timed(stopped, case)
            costs.append(spent / needed)
            ratios.append(error(case, automatic) / error(case, best))
            report(case.name, best.iterations, automatic.iterations, costs[-1], ratios[-1])
        print(
            f"| {side}² | {len(costs)} | {np.median(costs):.2f} | {max(costs):.2f} "
            f"| {np.median(ratios):.3f} | {max(ratios):.2f} |",
            flush=True,
        )


def beta(scenes, report):
    rows = []
    for recipe in flat_recipes(scenes):
        case = make_case(*recipe, side=48)
        rows.append({})
        for penalty in ("tikhonov-gradient", "hypersurface"):
            least = run(case, penalty=penalty, beta="min-error", truth=case.truth, tolerance=1e-5)
            automatic = run(case, penalty=penalty, tolerance=1e-5)
            rows[-1][penalty] = error(case, automatic) / error(case, least)
        report(case.name, *(f"{ratio:.3f}" for ratio in rows[-1].values()))
    summarise("Automatic beta over the best beta", rows)


def main():
    parts = {part.__name__: part for part in (accuracy, cost, beta)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=", ".join(parts))
    parser.add_argument("--design", action="store_true", help="use the scenes of the design")
    parser.add_argument("--cases", action="store_true", help="print each case too")
    parser.add_argument("--quick", action="store_true", help="two of the scenes")
    options = parser.parse_args()
    scenes = dict(
        list((DESIGN if options.design else REPORT).items())[: 2 if options.quick else None]
    )

    def report(*figures):
        if options.cases:
            print(*figures, sep="\t", flush=True)

    for name in options.parts or parts:
        parts[name](scenes, report)


if __name__ == "__main__":
    main()
