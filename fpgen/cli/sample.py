"""`fpgen sample`."""

import argparse
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO

import numpy as np

from fpgen.cli.models import find_solver
from fpgen.cli.output import check_destination, write_csv, write_files, write_table
from fpgen.errors import InputError
from fpgen.plot import path_bands, pyplot
from fpgen.runtime.base.arrays import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from fpgen.api.law import Law


def run(options: argparse.Namespace) -> None:
    if options.times is not None and options.t0 is not None:
        raise InputError("--t0 was given with --times, whose first entry is the start. Drop --t0.")
    if options.output:
        check_destination(options.output, (".csv", ".npy"))
    if options.plot:
        check_destination(options.plot, (".png", ".pdf", ".svg"))
        pyplot().switch_backend("Agg")
    process = find_solver(options.model, options.proposal)(**options.parameters)
    kernels = process._model.kernels
    states = kernels.states
    if len(options.x0) != len(states):
        raise InputError(
            f"--x0 has {len(options.x0)} numbers, and the state of {kernels.name} is "
            f"{kernels.state}. Pass one number for each coordinate, with commas between."
        )
    x0 = options.x0 if len(states) > 1 else options.x0[0]

    if options.times is None:
        law = process.transition(x0, options.t, t0=options.t0 or 0.0, tol=options.tol)
        values = law.sample(options.n, rng=options.seed)
        header, summary = list(states), _summary_of_draws(law, options.t, values)
        axes = law.plot() if options.plot else None
    else:
        values = process.paths(x0, options.times, options.n, rng=options.seed, tol=options.tol)
        header = list(map(repr, options.times))
        if len(states) > 1:
            header = [f"{state}({time})" for time in header for state in states]
        summary = _summary_of_paths(options.times, values)
        axes = path_bands(options.times, values, repr(process), states) if options.plot else None

    writers: dict[Path, Callable[[BinaryIO], object]] = {}
    if options.output:
        writers[options.output] = lambda out: write_table(
            out, options.output.suffix, header, values
        )
    if axes is not None:
        writers[options.plot] = lambda out: _write_picture(out, options.plot.suffix, axes)
    write_files(writers)
    if options.output:
        print(summary, *(f"wrote {path}" for path in writers), sep="\n")
    else:
        write_csv(sys.stdout.buffer, header, values)


def _write_picture(stream: BinaryIO, suffix: str, axes: "Axes") -> None:
    pyplot().figure(axes.figure).savefig(stream, format=suffix[1:].lower(), dpi=150)
    pyplot().close(axes.figure)


def _summary_of_draws(law: "Law", t: float, draws: Array) -> str:
    if draws.ndim == 1:
        rows = [("mean", draws.mean(), law.mean()), ("variance", draws.var(), law.variance())]
        rows += [(f"atom at {end:g}", np.mean(draws == end), p) for end, p in law.atoms.items()]
    else:
        rows = _rows_for_two_coordinates(law, draws)
    width = max(14, *(len(name) + 1 for name, _, _ in rows))
    return "\n".join(
        [
            f"{len(draws):,} draws of {law._model.kernels.name} at t = {t:g}",
            f"{'':<{width}}{'draws':>14}{'law':>14}",
            *(f"{name:<{width}}{seen:>14.6g}{exact:>14.6g}" for name, seen, exact in rows),
            f"estimated error {law.error:.1e}, acceptance {law.acceptance:.1%}",
        ]
    )


def _rows_for_two_coordinates(law: Any, draws: Array) -> list[tuple[str, Any, Any]]:
    states, seen, exact = law._model.kernels.states, np.cov(draws.T, bias=True), law.covariance()
    rows = [(f"mean {x}", draws[:, k].mean(), law.mean()[k]) for k, x in enumerate(states)]
    rows += [(f"variance {x}", seen[k, k], exact[k, k]) for k, x in enumerate(states)]
    rows.append(("covariance", seen[0, 1], exact[0, 1]))
    free = ~law._solved.is_absorbed(draws)
    for walls, mass in law.regions.items():
        names = [f"{x}={wall:g}" for x, wall in zip(states, walls, strict=True) if wall is not None]
        there = [
            free[:, k] if wall is None else draws[:, k] == wall for k, wall in enumerate(walls)
        ]
        if names:
            kind = "edge" if None in walls else "corner"
            rows.append((f"{kind} {', '.join(names)}", np.mean(there[0] & there[1]), mass))
    return rows


def _summary_of_paths(times: list[float], paths: Array) -> str:
    last = paths[:, -1].reshape(len(paths), -1)
    mean, variance = (" and ".join(f"{v:.6g}" for v in row) for row in (last.mean(0), last.var(0)))
    return (
        f"{len(paths):,} paths at {len(times):,} times\n"
        f"at t = {times[-1]:g}: mean {mean}, variance {variance}"
    )
