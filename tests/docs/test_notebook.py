"""The notebook takes minutes to run, so this checks that it was saved after a whole, clean run."""

import json

from tests.docs.manual import ROOT


def test_every_cell_of_the_notebook_has_run_in_order_without_an_error():
    notebook = json.loads((ROOT / "examples" / "data_to_scenario.ipynb").read_text("utf-8"))
    cells = [cell for cell in notebook["cells"] if cell["cell_type"] == "code"]
    assert [cell["execution_count"] for cell in cells] == [*range(1, len(cells) + 1)]
    outputs = [output for cell in cells for output in cell["outputs"]]
    assert "error" not in {output["output_type"] for output in outputs}
    assert "Converged: True" in "".join(text for each in outputs for text in each.get("text", ()))
