"""`fpgen derive`."""

import argparse
from typing import Any

import fpgen
from fpgen.cli.models import find_model
from fpgen.symbolic.printing import Mark, ReportLine, render


def run(options: argparse.Namespace) -> None:
    target = find_model(options.model)
    proposal = None if options.proposal is None else find_model(options.proposal)
    blocks = [fpgen.derive(target, proposal)._report(options.latex)]
    if options.parameters:
        # The report gives the classes as conditions on the parameters. Values settle them.
        process = fpgen.build(target, proposal)(**options.parameters)
        equals = Mark(" = ", " = ")
        parts: list[Any] = [target.state, target.domain, process.walls]
        coordinates = (
            zip(*parts, strict=True) if len(process._model.kernels.states) > 1 else [parts]
        )
        walls = [
            ReportLine("", [state, equals, end, f": {kind}"])
            for state, ends, kinds in coordinates
            for end, kind in zip(ends, kinds, strict=True)
        ]
        blocks.append(render(f"Walls of {process!r}", walls, options.latex))
    print(*blocks, sep="\n\n")
