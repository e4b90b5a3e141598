"""Time leapfrog-py on saved inputs. Run as a script, by a Python that has that package."""

import json
import sys
import time

import numpy as np

if __name__ == "__main__":
    from leapfrog_py import run_model

    saved = np.load(sys.argv[1])
    inputs = {
        name: np.asfortranarray(values) if values.ndim else values.item()
        for name, values in saved.items()
    }
    years = range(inputs["projection_start_year"], inputs.pop("last_year") + 1)
    spans = []
    for _ in range(int(sys.argv[2])):
        start = time.process_time()
        result = run_model(inputs, "HivCoarseAgeStratification", years)
        spans.append(time.process_time() - start)
    print(json.dumps({"seconds": spans, "living": result["p_hivpop"][15:].sum((0, 1)).tolist()}))
