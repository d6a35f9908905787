"""The `fpgen` command, and the picture that it saves."""

import io
import math
import subprocess
import sys

import numpy as np
import pytest
from scipy import stats

import fpgen
from fpgen.cli import main

MODEL_FILE = """\
import fpgen

print("declaring")
model = fpgen.Diffusion("x", "−κ·x", 1)
"""
DECAY = ["ornstein_uhlenbeck", "beta=1", "sigma=1", "--x0", "1"]
DECAY_LAW = stats.norm(math.exp(-1), math.sqrt((1 - math.exp(-2)) / 2))


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    """Runs the command in an empty folder, and gives its status, output and errors."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("fpgen.runtime.base.jit._announced", True)  # as if the cache were warm

    def run(*arguments):
        try:
            status = main([str(argument) for argument in arguments])
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run


def read_csv(text):
    return np.loadtxt(io.StringIO(text), delimiter=",", skiprows=1)


def test_sample_gives_the_same_draws_in_every_format(command, tmp_path):
    arguments = ["sample", *DECAY, "--t0", "-1e-1", "--t", 0.9, "-n", "5e4", "--seed", 7]
    status, printed, _ = command(*arguments)
    assert status == 0 and printed.startswith("x\n")
    assert stats.kstest(read_csv(printed), DECAY_LAW.cdf).pvalue > 1e-4
    assert "50,000 draws" in command(*arguments, "-o", "draws.csv")[1]
    command(*arguments, "--output", "draws.npy")
    assert (tmp_path / "draws.csv").read_text() == printed
    np.testing.assert_array_equal(np.load("draws.npy"), read_csv(printed))


def test_sample_summarises_and_plots(command, tmp_path):
    pytest.importorskip("matplotlib")
    arguments = [
        "wright_fisher",
        "--x0",
        0.3,
        "gamma=1",
        "--t",
        0.5,
        "-o",
        "a.npy",
        "--plot",
        "a.png",
    ]
    status, printed, _ = command("sample", *arguments)
    assert status == 0 and "0.16737" in printed
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")


def test_a_plot_shows_a_finite_peak_beside_a_wall():
    model = fpgen.Diffusion("v", "3.3*(0.05 - v)", "2.2*v", domain=(0, None))
    ax = fpgen.build(model)().stationary().plot()
    assert ax.get_ylim()[1] > ax.lines[0].get_ydata().max()


def test_a_plot_shows_the_density_the_proposal_and_the_atoms():
    plt = pytest.importorskip("matplotlib.pyplot")
    model = fpgen.Diffusion("x", 0, 1, domain=(None, 1), boundary="absorbing", name="$\\no$")
    ax = fpgen.build(model)().transition(0, 1).plot()
    ax.figure.canvas.draw()
    (x, density), (_, proposal) = (line.get_data() for line in ax.lines)
    np.testing.assert_allclose(density, stats.norm.pdf(x) - stats.norm.pdf(x - 2), rtol=1e-5)
    np.testing.assert_allclose(proposal, stats.norm.pdf(x))
    np.testing.assert_allclose(ax.figure.axes[1].lines[0].get_xydata(), [[1, 0.317311]], atol=2e-6)
    plt.close("all")


def test_a_law_that_is_all_atom_can_be_plotted():
    plt = pytest.importorskip("matplotlib.pyplot")
    ax = fpgen.build(fpgen.models.wright_fisher)(gamma=0).transition(1, 1).plot()
    assert ax.figure.axes[1].lines[0].get_xydata().tolist() == [[1, 1]]
    plt.close("all")


def test_a_plot_without_matplotlib_says_what_to_install(command, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    status, _, error = command("sample", *DECAY, "--t", 1, "--plot", "a.png")
    assert status == 1 and "pip install matplotlib" in error


@pytest.mark.parametrize(
    ("encoding", "newline"), [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r\n")]
)
def test_model_files_as_editors_save_them(command, tmp_path, encoding, newline):
    file = tmp_path / "mes modèles" / "a b.py"
    file.parent.mkdir()
    file.write_text(MODEL_FILE, encoding=encoding, newline=newline)
    arguments = ["κ=1", "--x0", 1, "--t", 1, "-n", 20_000, "--seed", 0]
    status, printed, _ = command("sample", f"{file}:model", *arguments)
    assert status == 0
    assert stats.kstest(read_csv(printed), DECAY_LAW.cdf).pvalue > 1e-4
    assert command("generate", file, "-o", "solver.py")[:2] == (0, "wrote solver.py\n")
    assert command("sample", "solver.py", *arguments)[1] == printed


def test_sampling_a_ready_or_generated_solver_does_not_import_sympy(command, tmp_path):
    command("generate", "gbm", "-o", "solver.py")
    script = (
        "import sys; from fpgen.cli import main\n"
        "for model in 'gbm', 'solver.py':\n"
        "    assert main(['sample', model, 'mu=0', 'sigma=1', '--x0=1', '--t=1', '-n', '2']) == 0\n"
        "print({'sympy', 'jinja2'} & set(sys.modules))"
    )
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert result.stdout.endswith("set()\n"), result.stderr


def test_derive_prints_the_map_the_coefficients_and_the_walls(command):
    status, printed, _ = command("derive", "wright_fisher")
    assert status == 0
    for part in ["asin(2*x - 1)", "log P1", "reaction", "advection", "tan(z)", "absorbing"]:
        assert part in printed
    latex = command("derive", "wright_fisher", "--latex")[1]
    assert r"\gamma" in latex and latex.startswith(r"\begin{aligned}")
    for sigma, kind in [(0.1, "entrance"), (1, "reflecting")]:
        printed = command("derive", "cir", "kappa=1", "theta=0.1", f"sigma={sigma}")[1]
        assert f"x = 0: {kind}\n" in printed.partition("Walls of")[2]


def test_derive_prints_to_a_terminal_that_knows_only_ascii(monkeypatch):
    terminal = io.TextIOWrapper(io.BytesIO(), encoding="ascii")
    monkeypatch.setattr(sys, "stdout", terminal)
    assert main(["derive", "gbm"]) == 0
    assert b"log P1" in terminal.buffer.getvalue()


def test_derive_takes_a_proposal(command, tmp_path):
    (tmp_path / "p.py").write_text('import fpgen\np = fpgen.Diffusion("y", "-rate*y", 1)\n')
    assert "rate" in command("derive", "double_well", "--proposal", "p.py:p")[1]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("", "required"),
        ("sample nothing --x0 0 --t 1", "wright_fisher"),
        ("sample gbm mu=0 --x0 1 --t 1", "sigma"),
        ("sample gbm mu=0 sigma=a --x0 1 --t 1", "sigma=a"),
        ("sample gbm mu=0 mu=1 --x0 1 --t 1", "twice"),
        ("sample gbm mu=0 sigma=1 --x0 -1 --t 1 -o new.csv", "outside the domain"),
        ("sample gbm mu=0 sigma=1 --x0 1 --t 1 -n 0", "at least 1"),
        ("sample gbm mu=0 sigma=1 --x0 1 --t 1 -n 1e13", "at once"),
        ("sample gbm mu=0 sigma=1 --x0 1 --t 1 --seed -1", "seed"),
        ("sample gbm mu=0 sigma=1 --x0 1 --t 1 --mu 1", "--mu"),
        ("sample gbm mu=0 sigma=1 --x0 1 --times 0:1", "FIRST:LAST:COUNT"),
        ("sample gbm mu=0 sigma=1 --x0 1 --t 1 -o draws.xlsx", ".csv or .npy"),
        ("sample gbm mu=0 sigma=1 --x0 1 --t 1 -o no/draws.csv", "no folder"),
        ("sample gbm mu=0 sigma=1 --x0 1 --t 1 -o mine.csv", "mine.csv exists"),
        ("generate gbm -o broken.py", "did not generate"),
        ("generate broken.py -o new.py", "broken.py, line 2: "),
        ("derive syntax.py", "line 1: SyntaxError"),
        ("derive two.py", "two.py:a, two.py:b"),
        ("derive two.py:c", "no model called c"),
    ],
)
def test_a_failure_is_one_line_and_changes_no_file(command, tmp_path, arguments, message):
    files = {
        "mine.csv": "my,data\n",
        "broken.py": "import fpgen\nmodel = fpgen.Diffusion('x', '2x', 1)\n",
        "syntax.py": "model = (\n",
        "two.py": "from fpgen import models\na, b = models.gbm, models.cir\n",
    }
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    status, printed, error = command(*arguments.split())
    assert status != 0 and printed == ""
    assert message in error and error.count("\n") == 1
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == files


def test_sample_replaces_its_own_output_unless_that_was_edited(command, tmp_path):
    arguments = ["sample", *DECAY, "--t", 1, "-o", "draws.csv", "-n"]
    assert [command(*arguments, n)[0] for n in (5, 3)] == [0, 0]
    assert len(read_csv((tmp_path / "draws.csv").read_text())) == 3
    (tmp_path / "draws.csv").write_text("x\n1.0\n")
    assert command(*arguments, 5)[0] == 1


def test_an_interrupted_write_leaves_the_old_file_whole(command, tmp_path, monkeypatch):
    arguments = ["sample", *DECAY, "--t", 1, "-o", "draws.npy"]
    command(*arguments)
    before = (tmp_path / "draws.npy").read_bytes()

    def interrupted(stream, _):
        stream.write(b"half")
        raise KeyboardInterrupt

    monkeypatch.setattr(np, "save", interrupted)
    assert command(*arguments) == (130, "", "fpgen: interrupted\n")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [before]


def test_cache_shows_and_clears_only_its_own_files(command, tmp_path, monkeypatch):
    monkeypatch.setenv("FPGEN_CACHE_DIR", str(tmp_path))
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "numba"))  # spares the real runtime
    fpgen.build(fpgen.Diffusion("x", "-x/12345", 1))
    runtime = tmp_path / "numba" / "fpgen"
    runtime.mkdir(parents=True)
    mine = {tmp_path / "notes.txt", tmp_path / "modules" / "mine.py", runtime / "jit.pyc"}
    for path in [*mine, runtime / f"advance_{32 * 'a'}.kernel"]:
        path.touch()
    first, second = command("cache")[1].splitlines()
    assert first.startswith(f"{tmp_path}: ")
    assert second.startswith(f"{runtime} (the runtime): 1 files")
    assert command("cache", "--clear")[1].count("removed") == 2
    assert command("cache")[1].count(": 0 files") == 2
    assert {path for path in tmp_path.rglob("*") if path.is_file()} == mine


def test_two_coordinates(command):
    model = ["two_locus_wright_fisher", "h=0"]
    status, printed, _ = command(
        "sample", *model, "--x0", "0.4,0.5", "--t", 1, "-n", 2e4, "--seed", 0
    )
    assert status == 0 and printed.startswith("x1,x2\n")
    np.testing.assert_allclose(read_csv(printed).mean(axis=0), [0.4, 0.5], atol=0.014)
    assert (
        "corner x1=0, x2=1" in command("sample", *model, "--x0", "0,1", "--t", 1, "-o", "a.npy")[1]
    )
    printed = command("sample", *model, "--x0", "0,1", "--times", "0,2", "-n", 1)[1]
    assert printed == "x1(0.0),x2(0.0),x1(2.0),x2(2.0)\n0.0,1.0,0.0,1.0\n"
    assert "x2 = 1: absorbing" in command("derive", *model)[1]
    status, _, error = command("sample", *model, "--x0", 0.4, "--t", 1)
    assert status == 1 and "one number for each coordinate" in error


def test_a_model_can_be_given_inline(command, tmp_path):
    decay = ["--drift", "-k*x", "--diffusion", "1"]
    status, printed, _ = command(
        "sample", *decay, "k=1", "--x0", 1, "--t", 1, "-n", 2e4, "--seed", 0
    )
    assert status == 0 and stats.kstest(read_csv(printed), DECAY_LAW.cdf).pvalue > 1e-4
    root = ["--drift", "k*(1-x)", "--diffusion", "sqrt(x)", "--domain", "0,inf"]
    assert "entrance" in command("derive", *root, "k=2")[1]
    killed = ["--diffusion", "1", "--domain", "-inf,1", "--boundary", "none,absorbing"]
    assert command("generate", *killed, "-o", "killed.py")[0] == 0
    law = fpgen.load(tmp_path / "killed.py")().transition(0, 1)
    assert law.absorbed == pytest.approx(2 * stats.norm.sf(1), abs=1e-6)
    boxed = command("derive", "--diffusion", "1", "--domain", "0,1", "--boundary", "absorbing")[1]
    assert boxed.count("absorbing") == 2


@pytest.mark.parametrize(
    ("arguments", "advice"),
    [
        ([], "no model was given"),
        (["cir", "--diffusion", "1"], "Keep one"),
        (["--drift", "x"], "needs --diffusion"),
        (["--diffusion", "1", "--domain", "0"], "not a pair"),
    ],
)
def test_a_flawed_inline_model_is_one_line_of_advice(command, arguments, advice):
    status, _, errors = command("derive", *arguments)
    assert status != 0 and advice in errors and errors.count("\n") == 1
