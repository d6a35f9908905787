"""The `fpgen` command. Each subcommand imports what it needs, so that `--help` is immediate."""

import argparse
import errno
import io
import os
import re
import sys
import unicodedata
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

import fpgen
from fpgen.cli.models import InlineModel, find_model, ready_names
from fpgen.errors import FpgenError, InputError

_MAX_TIMES = 1_000_000
"""A count beyond this is more likely a slip than a wish, and would fill the memory."""
_FORMULA_OPTIONS = ("--drift", "--diffusion", "--domain")


class _OneLineParser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {message}. See {self.prog} --help.\n")


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line. A failure is one line on standard error and a non-zero status."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # a terminal's encoding may lack a name such as γ
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        options = _parse(sys.argv[1:] if arguments is None else arguments)
        options.run(options)
        sys.stdout.flush()
    except (FpgenError, OSError, MemoryError) as error:
        if _is_closed_pipe(error):  # the reader, such as `head`, has seen enough
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 141
        print(f"fpgen: {' '.join(str(error).split()) or 'out of memory'}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("fpgen: interrupted", file=sys.stderr)
        return 130
    return 0


def _is_closed_pipe(error: Exception) -> bool:
    """Windows reports one as an invalid argument, with no file to its name."""
    if sys.platform == "win32" and isinstance(error, OSError) and error.errno == errno.EINVAL:
        return error.filename is None
    return isinstance(error, BrokenPipeError)


def _derive(options: argparse.Namespace) -> None:
    from fpgen.cli import derive

    derive.run(options)


def _sample(options: argparse.Namespace) -> None:
    from fpgen.cli import sample

    sample.run(options)


def _generate(options: argparse.Namespace) -> None:
    proposal = None if options.proposal is None else find_model(options.proposal)
    fpgen.generate(find_model(options.model), options.output, proposal)
    print(f"wrote {options.output}")


def _cache(options: argparse.Namespace) -> None:
    from fpgen.cli import cache

    cache.run(options)


def _parse(arguments: Sequence[str]) -> argparse.Namespace:
    # argparse would take -1e-3, -1,0,1 or the drift -x for an option.
    joined: list[str] = []
    for word in arguments:
        option = joined[-1] if joined else ""
        if re.fullmatch(r"--\w+", option) and re.match(
            r"-[^-]" if option in _FORMULA_OPTIONS else r"-[\d.]", word
        ):
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    parser = _parser()
    options, rest = parser.parse_known_args(joined)
    if getattr(options, "model", "") is None and rest and not rest[0].startswith("-"):
        options.model = rest.pop(0)  # argparse gives up on an optional word that follows an option
    unknown = [word for word in rest if word.startswith("-") or "parameters" not in options]
    if unknown:
        parser.error(f"unrecognized arguments: {' '.join(unknown)}")
    if "model" in options:
        rest += _settle_model(parser, options)
    if "parameters" in options:
        options.parameters = _parameters([*options.parameters, *rest])
    return options


def _settle_model(parser: argparse.ArgumentParser, options: argparse.Namespace) -> list[str]:
    """Puts an inline model in the place of MODEL. Returns any parameter that stood there."""
    parts = options.drift, options.diffusion, options.domain, options.boundary
    if all(part is None for part in parts):
        if options.model is None:
            parser.error("no model was given. Name a MODEL, or pass --drift and --diffusion")
        return []
    word = options.model
    if word is not None and not ("=" in word and "parameters" in options):
        parser.error(f"the model {word} was given beside an inline one. Keep one of them")
    if options.diffusion is None:
        parser.error("an inline model needs --diffusion, the factor of dW")
    options.model = InlineModel(*parts)
    return [] if word is None else [word]


def _parameters(words: list[str]) -> dict[str, float]:
    values: dict[str, float] = {}
    for word in words:
        name, _, text = word.partition("=")
        name = unicodedata.normalize("NFKC", name.strip())  # as Python reads a keyword argument
        if name in values:
            raise InputError(f"The parameter {name} is given twice. Keep one value.")
        try:
            values[name] = _number(text)
        except argparse.ArgumentTypeError:
            raise InputError(
                f"{word!r} does not set a parameter to a number. Write it like gamma=1.5."
            ) from None
    return values


def _number(text: str) -> float:
    try:
        return float(text.replace("−", "-"))
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number") from None


def _state(text: str) -> list[float]:
    return [_number(word) for word in text.split(",")]


def _count(text: str) -> int:
    number = _number(text)  # so that 1e6 will do
    if not (number.is_integer() and number >= 1):
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of at least 1")
    return int(number)


def _times(text: str) -> list[float]:
    if ":" not in text:
        return [_number(word) for word in text.split(",")]
    words = text.split(":")
    if len(words) != 3 or not 2 <= _count(words[2]) <= _MAX_TIMES:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not FIRST:LAST:COUNT with a count from 2 to {_MAX_TIMES:,}"
        )
    first, last, steps = _number(words[0]), _number(words[1]), _count(words[2]) - 1
    return [first + (last - first) * k / steps for k in range(steps)] + [last]


def _path(text: str) -> Path:
    return Path(os.path.expanduser(text))


def _parser() -> _OneLineParser:
    parser = _OneLineParser(
        prog="fpgen",
        description="Derive, generate and sample the transition laws of diffusions.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"fpgen {fpgen.__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)

    def command(name: str, summary: str, example: str) -> argparse.ArgumentParser:
        return commands.add_parser(
            name,
            help=summary,
            description=f"{summary[0].upper()}{summary[1:]}.",
            epilog=f"example: fpgen {name} {example}",
            allow_abbrev=False,
        )

    def add_model(sub: argparse.ArgumentParser, also: str = "") -> None:
        ready = ", ".join(ready_names())
        sub.add_argument(
            "model", nargs="?", metavar="MODEL", help=f"file.py:variable,{also} or one of {ready}"
        )
        inline = sub.add_argument_group("a 1-D model in x and t, in place of MODEL")
        inline.add_argument("--drift", metavar="FORMULA", help='such as "k*(1 - x)" (default: 0)')
        inline.add_argument("--diffusion", metavar="FORMULA", help="the factor of dW")
        inline.add_argument(
            "--domain", metavar="LO,HI", help="such as 0,inf (default: the whole line)"
        )
        inline.add_argument(
            "--boundary",
            metavar="LO,HI",
            help="absorbing, reflecting or none, for each end",
        )
        sub.add_argument(
            "--proposal",
            metavar="MODEL",
            help="the reference process (default: Brownian motion, after a change to unit noise)",
        )

    def add_parameters(sub: argparse.ArgumentParser, purpose: str) -> None:
        sub.add_argument("parameters", nargs="*", default=[], metavar="NAME=VALUE", help=purpose)

    sub = command("derive", "print a model's ratio PDE and the class of each wall", "cir --latex")
    add_model(sub)
    add_parameters(sub, "all parameter values, to settle the class of each wall")
    sub.add_argument("--latex", action="store_true", help="print LaTeX in place of plain text")
    sub.set_defaults(run=_derive)

    sub = command(
        "generate", "write a model's solver as a module, and compile it", "my.py:model -o solver.py"
    )
    add_model(sub)
    sub.add_argument(
        "-o", "--output", type=_path, required=True, metavar="FILE", help="the .py file to write"
    )
    sub.set_defaults(run=_generate)

    sub = command(
        "sample",
        "draw from a transition law, or draw paths",
        "wright_fisher gamma=1 --x0 0.3 --t 0.5 -n 1e6 -o draws.npy",
    )
    add_model(sub, " a generated module,")
    add_parameters(sub, "a value for each of the model's parameters")
    sub.add_argument(
        "--x0", type=_state, required=True, help="the state at the start; in 2-D a pair, 0.4,0.5"
    )
    when = sub.add_mutually_exclusive_group(required=True)
    when.add_argument("--t", type=_number, help="the clock time of the draws")
    when.add_argument(
        "--times",
        type=_times,
        help="draw paths at these times, the first being the start: 0,0.5,2 or FIRST:LAST:COUNT",
    )
    sub.add_argument("--t0", type=_number, help="the clock time of the start (default: 0)")
    sub.add_argument(
        "-n", type=_count, default=1000, help="how many draws or paths (default: 1000)"
    )
    sub.add_argument("--seed", type=int, help="makes the draws repeatable")
    sub.add_argument(
        "--tol", type=_number, help="the tolerance (default: 1e-6; for paths 1e-4; in 2-D 1e-3)"
    )
    sub.add_argument(
        "-o",
        "--output",
        type=_path,
        metavar="FILE",
        help="a .csv or .npy file; a summary is then printed (default: CSV on standard output)",
    )
    sub.add_argument(
        "--plot", type=_path, metavar="FILE", help="a .png, .pdf or .svg of the law or the paths"
    )
    sub.set_defaults(run=_sample)

    sub = command("cache", "show, empty or fill the cache of compiled code", "--warm")
    sub.add_argument("--clear", action="store_true", help="remove everything fpgen has cached")
    sub.add_argument("--warm", action="store_true", help="compile the whole runtime now")
    sub.set_defaults(run=_cache)
    return parser
