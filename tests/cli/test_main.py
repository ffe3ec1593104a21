"""What all commands share."""

import logging
import re
import shlex
import warnings
from unittest import mock

import pytest

import ase_aff
from ase_aff.cli import COMMANDS, build_parser, info, main
from ase_aff.cli.display import progress_bars
from tests.support import run_python

SHOW_HELP = """
import contextlib, io, sys
from ase_aff.cli import COMMANDS, main
for arguments in [["--help"], ["--version"], *([name, "--help"] for name in COMMANDS)]:
    with contextlib.suppress(SystemExit), contextlib.redirect_stdout(io.StringIO()):
        main(arguments)
print(*sys.modules)
"""


def test_help_and_version_wait_for_no_scientific_library():
    modules = set(run_python("-c", SHOW_HELP).stdout.split())
    assert "ase_aff.cli.train" in modules
    assert not modules & {"numpy", "ase", "numba", "h5py"}


def test_version():
    assert run_python("-m", "ase_aff", "--version").stdout == f"ase-aff {ase_aff.__version__}\n"


@pytest.mark.parametrize("name", COMMANDS)
def test_each_help_has_an_example_that_parses(name, capsys):
    with pytest.raises(SystemExit):
        main([name, "--help"])
    examples = re.findall(rf"^ +ase-aff ({name}\b.*)", capsys.readouterr().out.replace("\\\n", ""), re.M)
    assert examples
    for example in examples:
        assert build_parser(name).parse_args(shlex.split(example, comments=True)).subcommand == name


@pytest.mark.parametrize(
    ("failure", "status", "shown"),
    [
        (ase_aff.AFFError("The cause."), 1, "Error: The cause.\n"),
        (MemoryError(), 1, "Error: out of memory"),
        (KeyboardInterrupt(), 130, "\nInterrupted.\n"),
    ],
)
def test_failures_end_in_a_message_and_a_status(failure, status, shown, monkeypatch, capsys):
    def fail(args):
        raise failure

    monkeypatch.setattr(info, "run", fail)
    assert main(["info", "model.aff"]) == status
    assert capsys.readouterr().err.startswith(shown)


@pytest.mark.parametrize(("flags", "shown"), [([], "Working.\n"), (["--quiet"], "")])
def test_warnings_are_plain_and_outlast_quiet(flags, shown, monkeypatch, capsys):
    def work(args):
        logging.getLogger("ase_aff.work").info("Working.")
        warnings.warn("Doubtful.", ase_aff.AFFWarning, stacklevel=1)

    monkeypatch.setattr(info, "run", work)
    assert main(["info", "model.aff", *flags]) == 0
    assert capsys.readouterr().err == shown + "Warning: Doubtful.\n"


def test_threads_reach_the_library():
    code = "from ase_aff import cli, resources; cli.main(['info', 'x', '--threads', '3']); "
    assert run_python("-c", code + "print(resources.thread_count())").stdout == "3\n"


@pytest.mark.parametrize("quiet", [False, True])
def test_a_log_file_gets_a_line_of_progress_now_and_then(quiet, capsys, monkeypatch):
    clock = mock.Mock(monotonic=mock.Mock(return_value=0))
    monkeypatch.setattr("ase_aff.cli.display.time", clock)
    with progress_bars(quiet, keep=False) as progress:
        for second in range(25):
            clock.monotonic.return_value = second
            progress("Solving", second, 25)
    assert capsys.readouterr().err == ("" if quiet else "Solving: 10/25\nSolving: 20/25\n")


def test_a_stage_that_ends_early_completes_its_bar(capsys):
    with progress_bars() as progress:
        progress("solving", 1, 100)
        progress("solving", 7, 7)
    assert re.search(r"solving +100%.* 7/7", capsys.readouterr().err)
