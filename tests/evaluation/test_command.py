"""`ase-aff evaluate`, and the page that it writes."""

import base64
import json
import re
from html.parser import HTMLParser

import ase.io
import pytest

import ase_aff
from ase_aff.cli import main
from tests.support import labelled, xtb_frames


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.pictures, self.text = set(), {}, ""
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        if tag == "img":
            kind, _, content = dict(attributes)["src"].partition(",")
            assert kind == "data:image/png;base64"
            self.pictures[dict(attributes)["alt"]] = base64.b64decode(content)

    def handle_data(self, data):
        self.text += data


def run(*arguments):
    return main(["evaluate", *map(str, arguments), "--quiet"])


def read_json(path):
    return json.loads(path.read_text(), parse_constant=lambda name: pytest.fail(f"{name} is not JSON"))


def test_table_json_and_page_with_a_hostile_file_name(ethanol_model_file, ethanol_frames, tmp_path, capsys):
    test = tmp_path / "<script>é&'$x$.xyz"
    ase.io.write(test, ethanol_frames[38:])
    page, scores = tmp_path / "report.html", tmp_path / "scores.json"
    options = ["--report-unit", "kcal/mol", "--learning-curve", 4, 8]
    assert run(ethanol_model_file, test, "-o", page, "--json", scores, *options) == 0
    shown, result, page = capsys.readouterr(), read_json(scores), Page(page)

    assert result["in_training_set"] == [0, 1]
    assert result["learning_curve"]["sizes"] == [4, 8]
    assert shown.err.count("in the training set") == 1
    for text in (shown.out, page.text):
        assert text.index("with care") < text.index("RMSE")
        assert f"{result['forces']['mae']:.3g} kcal/mol/Å" in text
        assert test.name in text
    assert not page.tags & {"script", "link", "iframe", "a"}
    assert len(page.pictures) == 7
    assert f"Forces on the worst frame, number {result['worst_frames'][0]['index']}" in page.pictures
    assert all(picture.startswith(b"\x89PNG") for picture in page.pictures.values())


@pytest.mark.parametrize(("flags", "unit", "per_ev"), [([], "meV", 1000), (["--report-unit", "eV"], "eV", 1)])
def test_people_read_mev_and_programs_ev(
    flags, unit, per_ev, ethanol_model_file, ethanol_frames, tmp_path, capsys
):
    test, page, scores = (tmp_path / name for name in ("test.traj", "report.html", "scores.json"))
    ase.io.write(test, ethanol_frames[50:])
    assert run(ethanol_model_file, test, "-o", page, "--json", scores, *flags) == 0
    result = ase_aff.evaluate(ethanol_model_file, test)
    assert read_json(scores) == result.to_dict(unit="eV") == result.to_dict()
    for text in (capsys.readouterr().out, Page(page).text):
        assert f"force error is {per_ev * result.forces.mae:.3g} {unit}/Å" in text
        assert set(re.findall(r"\bm?eV", text)) == {unit}
        assert "Coverage" in text and "Interval width" in text and "_CI" not in text


@pytest.mark.parametrize(("label", "absent", "count"), [("energy", "forces", 6), ("forces", "energy", 1)])
def test_an_atomized_model_on_one_kind_of_label(label, absent, count, ethanol_frames, tmp_path):
    ase_aff.train(ethanol_frames[:8], method="atomized").save(tmp_path / "model.aff")
    frames = [labelled(atoms, **{label: atoms.calc.results[label]}) for atoms in ethanol_frames[-count:]]
    ase.io.write(tmp_path / "test.xyz", frames)
    outputs = ["-o", tmp_path / "report.html", "--json", tmp_path / "scores.json"]
    assert run(tmp_path / "model.aff", tmp_path / "test.xyz", *outputs) == 0
    result = read_json(tmp_path / "scores.json")
    assert result[absent] is None and result[label]["mae"] > 0
    assert "Energy along the frames" in Page(tmp_path / "report.html").pictures


def test_refusals_name_the_file_and_harm_nothing(ethanol_model_file, ethanol_frames, tmp_path, capsys):
    other, bare = tmp_path / "other.xyz", tmp_path / "bare.xyz"
    ase.io.write(other, xtb_frames("methane", 12))
    ase.io.write(bare, [atoms.copy() for atoms in ethanol_frames[:2]])
    before = bare.read_bytes()
    for arguments, words in [
        ([other], ["other.xyz", "CH4", "C2H6O"]),
        ([bare], ["bare.xyz", "no forces and no energy"]),
        ([bare, "-o", bare], ["--overwrite"]),
        ([bare, "--learning-curve", 41], ["from 3 to 40"]),
    ]:
        assert run(ethanol_model_file, *arguments) == 1
        message = capsys.readouterr().err
        assert all(word in message for word in words), message
    assert bare.read_bytes() == before


def test_the_learning_curve_of_energies_whose_guide_was_left_out(tmp_path):
    frames = xtb_frames("water", 30)
    stiff = [labelled(one, 9 * one.get_potential_energy(), 9 * one.get_forces()) for one in frames[:3]]
    guide = ase_aff.train(stiff, check_labels=False)
    energies = [labelled(one, one.get_potential_energy()) for one in frames[:20]]
    with pytest.warns(ase_aff.AFFWarning) as caught:
        ase_aff.train(energies, guide=guide).save(model := tmp_path / "model.aff")
    assert any("is left out" in str(warning.message) for warning in caught)
    ase.io.write(test := tmp_path / "test.xyz", frames[20:])
    assert run(model, test, "--json", tmp_path / "scores.json", "--learning-curve", 5, 20) == 0
    result = read_json(tmp_path / "scores.json")
    few, every = (scores["mae"] for scores in result["learning_curve"]["energy"])
    assert few > every == pytest.approx(result["energy"]["mae"])


def test_a_learning_curve_that_fails_leaves_the_scores(
    ethanol_model_file, ethanol_frames, tmp_path, monkeypatch
):
    monkeypatch.setattr("ase_aff.training.available_memory", lambda: 1000)
    ase.io.write(test := tmp_path / "test.xyz", ethanol_frames[50:])
    assert run(ethanol_model_file, test, "--json", tmp_path / "scores.json", "--learning-curve") == 1
    assert read_json(tmp_path / "scores.json")["forces"]["mae"] > 0
