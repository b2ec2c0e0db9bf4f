import pytest

from benchmarks import paper


def test_one_run_of_the_experiment_prints_the_table_and_draws_the_figures(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(paper, "ROWS", {row: paper.ROWS[row] for row in (paper.RIDGED, paper.POOLED)})
    paper.main(["--runs", "1", "--auto-runs", "0", "--figures", str(tmp_path)])
    rows = [line.strip("| ").split(" | ") for line in capsys.readouterr().out.splitlines()]
    ours = [[float(cell) for cell in cells] for name, *cells in rows if name.startswith("netsid")]
    assert len(ours) == 2
    for own_input_alone, *others in ours:
        assert own_input_alone < 95
        assert others == pytest.approx([99.6] * 4, abs=0.15)
    assert len(list(tmp_path.glob("paper-*.png"))) == 4
