import itertools

import nbclient
import nbformat
import pytest

from support import ROOT

# Once pyplot has drawn, the notebook has its own way to show a figure.
AFTER_PYPLOT = "import matplotlib.pyplot as plt\nplt.close(plt.figure())\nrun.plot()"


@pytest.mark.acceptance
def test_the_notebook_designs_simulates_and_shows_each_plot_once(tmp_path, monkeypatch):
    for variable in ("JUPYTER_DATA_DIR", "IPYTHONDIR"):  # and not the developer's own kernels
        monkeypatch.setenv(variable, str(tmp_path))
    notebook = nbformat.read(ROOT / "examples/heated_room.ipynb", as_version=4)
    nbformat.validate(notebook)
    assert not any(cell.get("outputs") for cell in notebook.cells)
    notebook.cells.append(nbformat.v4.new_code_cell(AFTER_PYPLOT))
    nbclient.execute(notebook)

    def shown(call, kind):
        cells = [cell for cell in notebook.cells if call in cell.source and "outputs" in cell]
        return [[o.data[kind] for o in cell.outputs if kind in o.get("data", ())] for cell in cells]

    [[page]] = shown("dcv.design", "text/html")
    assert "It kept every constraint." in page
    assert list(map(len, shown("run.plot()", "image/png"))) == [1, 1]
    assert not any(itertools.chain(*shown("", "application/vnd.jupyter.widget-view+json")))
    [[table]] = shown("to_frame", "text/html")
    assert "<th>radiator</th>" in table
