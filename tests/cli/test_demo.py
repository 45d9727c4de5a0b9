import jaxepi
from jaxepi.report.answer import Answer, Findings


def test_the_demo_replaces_only_its_own_unchanged_files(cli, tmp_path, monkeypatch):
    def tour(seed):
        for name in "fit", "rt":
            yield name, Answer(name, "", Findings(), result=jaxepi.Cases([seed]), figures=dict)

    monkeypatch.setattr("jaxepi.report.tour.tour", tour)
    (tmp_path / "index.html").write_text("mine")
    assert "index-2.html" in cli("demo --seed 1 --out", tmp_path).err
    jaxepi.Cases([99]).save(tmp_path / "fit.nc")
    assert "index-2.html" in cli("demo --seed 2 --out", tmp_path).err
    saved = {path.stem: jaxepi.load(path).counts[0] for path in tmp_path.glob("*.nc")}
    assert saved == {"fit": 99, "fit-2": 2, "rt": 2}
    assert (tmp_path / "index.html").read_text() == "mine"
