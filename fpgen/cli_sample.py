"""`fpgen sample`."""

import argparse
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO

import numpy as np

from fpgen.cli_models import find_solver
from fpgen.cli_output import check_destination, write_csv, write_files, write_table
from fpgen.errors import InputError
from fpgen.plot import plot_law, plot_paths, pyplot
from fpgen.runtime.kernels import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from fpgen.runtime.law import Law


def run(options: argparse.Namespace) -> None:
    if options.times is not None and options.t0 is not None:
        raise InputError("--t0 was given with --times, whose first entry is the start. Drop --t0.")
    if options.output:
        check_destination(options.output, (".csv", ".npy"))
    if options.plot:
        check_destination(options.plot, (".png", ".pdf", ".svg"))
        pyplot().switch_backend("Agg")
    process = find_solver(options.model, options.proposal)(**options.parameters)

    if options.times is None:
        law = process.transition(options.x0, options.t, t0=options.t0 or 0.0, tol=options.tol)
        values = law.sample(options.n, rng=options.seed)
        header, summary = [process._kernels.state], _summary_of_draws(law, values)
        axes = plot_law(law) if options.plot else None
    else:
        values = process.paths(
            options.x0, options.times, options.n, rng=options.seed, tol=options.tol
        )
        header, summary = list(map(repr, options.times)), _summary_of_paths(options.times, values)
        axes = plot_paths(process, options.times, values) if options.plot else None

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


def _summary_of_draws(law: "Law", draws: Array) -> str:
    rows = [("mean", draws.mean(), law.mean()), ("variance", draws.var(), law.variance())]
    rows += [(f"atom at {end:g}", np.mean(draws == end), mass) for end, mass in law.atoms.items()]
    return "\n".join(
        [
            f"{len(draws):,} draws of {law._process._kernels.name} at t = {law._t:g}",
            f"{'':<14}{'draws':>14}{'law':>14}",
            *(f"{name:<14}{seen:>14.6g}{exact:>14.6g}" for name, seen, exact in rows),
            f"estimated error {law.error:.1e}, acceptance {law.acceptance:.1%}",
        ]
    )


def _summary_of_paths(times: list[float], paths: Array) -> str:
    last = paths[:, -1]
    return (
        f"{len(paths):,} paths at {len(times):,} times\n"
        f"at t = {times[-1]:g}: mean {last.mean():.6g}, variance {last.var():.6g}"
    )
