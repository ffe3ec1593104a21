"""`make data`, against a server on this machine, and what is said of a missing file."""

import hashlib
import json
import re
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import numpy as np
import pytest
from ase.units import GPa

from ase_aff import read_frames
from scripts import data_sets, fetch_data, fetch_periodic
from scripts.data_sets import Source
from tests.support import data_file

FILES = {"one/a.xyz": b"first", "two/b.out.gz": b"second"}


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(data_sets, "DATA", tmp_path / "data")
    return tmp_path / "data"


@pytest.fixture
def served(tmp_path):
    path = tmp_path / "server" / "owner" / "repository" / "commit"
    for name, content in FILES.items():
        (path / name).parent.mkdir(parents=True)
        (path / name).write_bytes(content)
    return path


@pytest.fixture
def make_data(served, folder, tmp_path, monkeypatch):
    sources = {
        name: Source(f"owner/repository/commit/{name}", hashlib.sha256(content).hexdigest())
        for name, content in FILES.items()
    }
    monkeypatch.setattr(data_sets, "SOURCES", sources)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    handler = partial(SimpleHTTPRequestHandler, directory=tmp_path / "server")
    with HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield lambda script=fetch_data: script.main(["--host", f"http://127.0.0.1:{server.server_port}"])
        server.shutdown()


def contents(folder):
    files = filter(lambda path: path.is_file(), folder.rglob("*"))
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}


def test_files_are_fetched_once_and_mended(make_data, served, folder, capsys):
    assert make_data() == 0
    assert contents(folder) == FILES
    assert re.search(r"2 of 2 files.*cannot be supplied.*alkanes/", capsys.readouterr().out, re.S)
    (served / "one/a.xyz").unlink()
    (folder / "two/b.out.gz").write_bytes(b"cut")
    assert make_data() == 0
    assert contents(folder) == FILES


@pytest.mark.parametrize(("content", "cause"), [(b"altered", "SHA256"), (None, "404")])
def test_a_wrong_or_lost_file_is_not_kept_and_stops_no_other(
    content, cause, make_data, served, folder, capsys
):
    (served / "one/a.xyz").unlink()
    if content:
        (served / "one/a.xyz").write_bytes(content)
    assert make_data() == 1
    assert contents(folder) == {"two/b.out.gz": b"second"}
    assert re.search(f"Could not fetch one/a.xyz: .*{cause}", capsys.readouterr().err)


def test_a_periodic_set_is_converted_and_kept_only_if_its_sums_are_right(
    make_data, folder, tmp_path, monkeypatch
):
    entry = {
        "group": "Elastic",
        "structure": {"lattice": {"matrix": np.eye(3).tolist()}, "sites": [{"xyz": [0, 0, 0]}]},
        "outputs": {"energy": -5, "forces": [[1, 0, -1]], "virial_stress": [10, 20, 30, 60, 40, 50]},
    }
    for element in ("Si", "Mo"):  # whose shear stresses are in two orders
        (source := tmp_path / "server" / fetch_periodic._ZUO / element).mkdir(parents=True)
        (source / "test.json").write_text(json.dumps([entry]))
    names = ["periodic/zuo_Si_test.xyz.gz", "periodic/zuo_Mo_test.xyz.gz"]
    monkeypatch.setattr(data_sets, "CONVERTED", dict.fromkeys(names, [1, -5, 2, -91 * GPa]))
    assert make_data(fetch_periodic) == 1
    assert list(contents(folder)) == names[:1]
    np.testing.assert_allclose(read_frames(folder / names[0])[0].get_stress(), -np.arange(1, 7) * GPa)


@pytest.mark.parametrize("name", data_sets.CONVERTED)
def test_the_sums_are_those_of_the_sets_behind_the_figures(name):
    sums = fetch_periodic.sums(read_frames(data_file(name)))
    np.testing.assert_allclose(sums, data_sets.CONVERTED[name], atol=1e-4)


@pytest.mark.parametrize("name", data_sets.SOURCES)
def test_the_table_pins_the_files_that_the_tests_use(name):
    source = data_sets.SOURCES[name]
    assert re.fullmatch(r"[0-9a-f]{40}", source.address.split("/")[2])
    assert hashlib.sha256(data_file(name).read_bytes()).hexdigest() == source.sha256


@pytest.mark.parametrize(
    ("name", "advice"),
    [("rmd17/aspirin_test.npz@:5", "`make data` fetches it"), ("alkanes/octane_test.xyz", "cannot.*QM-22")],
)
def test_a_missing_file_skips_its_test_and_says_why(name, advice, folder):
    with pytest.raises(pytest.skip.Exception, match=f"ASE_AFF_DATA.*{advice}"):
        data_file(name)
    path = folder / name.partition("@")[0]
    path.parent.mkdir(parents=True)
    path.touch()
    assert data_sets.why_missing(name.partition("@")[0]) is None
    assert data_file(name) == folder / name


def test_the_variable_chooses_the_folder(tmp_path, monkeypatch):
    monkeypatch.setattr(data_sets, "TOP", tmp_path / "clone")
    monkeypatch.delenv("ASE_AFF_DATA", raising=False)
    assert data_sets.data_folder() == tmp_path / "clone" / "data"
    (tmp_path / "shared" / "data").mkdir(parents=True)
    assert data_sets.data_folder() == tmp_path / "shared" / "data"
    monkeypatch.setenv("ASE_AFF_DATA", str(tmp_path / "mine"))
    assert data_sets.data_folder() == (tmp_path / "mine").resolve()
