import os
from pathlib import Path

import nbformat
from nbclient import NotebookClient

import heprefprior as hrp

# Each cell, and how many figures it must show. Ours comes first, and starts the backend.
CELLS = {
    "import heprefprior as hrp\n"
    "result = hrp.posterior(hrp.counting(observed=5, signal=1, background=2))": 0,
    "hrp.plot.posterior(result, style='CMS');": 1,
    "import matplotlib.pyplot as plt\nplt.plot([1, 2]);": 1,
    "hrp.plot.posterior(result)\nax = hrp.plot.posterior(result, style='ATLAS')\nax.legend();": 2,
    "try:\n    hrp.plot.posterior(result, text={'a': 'b'})\nexcept hrp.InputError:\n    pass": 0,
    "plt.hist([1, 2]);": 1,
}


def test_every_figure_of_a_notebook_shows_once_if_ours_is_the_first(tmp_path):
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(code) for code in CELLS])
    environment = {name: value for name, value in os.environ.items() if name != "MPLBACKEND"}
    environment |= {"PYTHONPATH": str(Path(hrp.__file__).parents[1]), "IPYTHONDIR": str(tmp_path)}
    NotebookClient(notebook, kernel_name="python3", startup_timeout=300).execute(env=environment)
    shown = [
        sum("image/png" in output.get("data", {}) for output in cell.outputs)
        for cell in notebook.cells
    ]
    assert shown == list(CELLS.values())
