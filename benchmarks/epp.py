"""The age-structured model: simulations against leapfrog-py, and Maputo's posterior."""

import json
import os
import subprocess
import sys
import tempfile
import time
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np

import jaxhiv
from benchmarks import epp_vectors as vectors
from benchmarks.harness import (
    Section,
    Timing,
    comparison,
    record,
    require_agreement,
    seconds,
    whole_process,
)
from jaxhiv.io.epp import demography
from jaxhiv.io.epp.blocks import Blocks
from jaxhiv.io.epp.spectrum import read_spectrum
from jaxhiv.models.epp import AgeStructured, Country

# The one file that uses only rules which leapfrog has too.
SIMPLE, MAPUTO = vectors.FILES["botswana_613"], vectors.FILES["maputo_563"]
_BATCH, _GRADIENTS, _REPEATS = 1024, 256, 5
_STEP = 1e-8


def cpu_timed(work: Callable[[], Any], repeats: int, share: int = 1) -> Timing:
    """CPU seconds over all threads, for each of `share` items."""
    spans = []
    for _ in range(repeats + 1):
        start = time.process_time()
        value = jax.block_until_ready(work())
        spans.append(time.process_time() - start)
    runs = np.array(spans[1:]) / share
    return Timing(list(runs), spans[0] - np.median(spans[1:]) + np.median(runs), value)


def leapfrog_inputs(country: Country) -> dict[str, Any]:
    """The same country under leapfrog's names, with the year last and with children."""
    with zipfile.ZipFile(SIMPLE) as zipped:
        table = Blocks(zipped.read(next(n for n in zipped.namelist() if n.endswith(".DP"))), "")
    own, years = jax.device_get(country), len(country.years)
    survival = demography.by_sex(table.required("SurvRate", "MV2"), 82, years)
    yearly = {
        "Sx": survival,
        "netmigr_adj": demography.read_migration(table, survival, own.calendar),
        "asfr": own.fertility,
        "tfr": own.fertility.sum(axis=1),
        "births_sex_prop": own.birth_sex_share,
        "incidinput": own.incidence,
        "incrr_age": own.age_ratio,
        "incrr_sex": own.sex_ratio,
        "artcd4elig_idx": own.eligible_stage,
        "artmx_timerr": own.mortality_on_trend,
        "art_dropout_rate": own.dropout,
        "art15plus_num": own.art_target,
        "art15plus_isperc": own.art_target_is_share,
        "fert_rat": own.fertility_ratio_off[:, 0],
        "art_initiation_rate": np.zeros((years, 2)),
    } | dict.fromkeys(("pwid_prop_hivpop", "pwid_sex_ratio"), np.zeros(years))
    return {name: np.moveaxis(values, 0, -1) for name, values in yearly.items()} | {
        "basepop": demography.read_population(table, years)[0],
        "cd4_mort": own.mortality_off,
        "cd4_prog": own.progression,
        "cd4_initdist": own.cd4_at_infection,
        "art_mort": own.mortality_on,
        "cd4_nonaids_excess_mort": own.excess_off,
        "art_nonaids_excess_mort": own.excess_on,
        "scale_cd4_mort": int(own.scale_mortality),
        "art_dropout_recover_cd4": int(own.dropout_recovers),
        "art_alloc_mxweight": float(own.mortality_weight),
        "relative_infectiousness_art": float(own.art_infectiousness),
        "t_ART_start": own.art_first_index,
        "projection_start_year": own.first_year,
        "last_year": own.years[-1],
        "projection_period": "midyear",
        "hts_per_year": 10,
        "h_art_stage_dur": np.full(2, 0.5),
        "pAG_INCIDPOP": 35,
        "pIDX_INCIDPOP": 15,
        "cd4fert_rat": np.ones(7),
        "frr_art6mos": np.ones(8),
        "frr_scalar": 1.0,
        "transmission_rate_hts": np.zeros(10 * years),
        "initial_incidence": 0.0,
        "pwid_hivpos_nonaids_mortality": 0.0,
        **dict.fromkeys(("incidence_model_choice", "epidemic_start_hts", "art_entry_option"), 0),
    }


def leapfrog(country: Country) -> dict[str, Any] | None:
    """Its times and its adults with HIV. LEAPFROG_PYTHON may name another environment's Python."""
    python = os.environ.get("LEAPFROG_PYTHON", sys.executable)
    if subprocess.run([python, "-c", "import leapfrog_py"], capture_output=True).returncode:
        return None
    with tempfile.TemporaryDirectory() as folder:
        np.savez(saved := Path(folder) / "inputs.npz", **leapfrog_inputs(country))
        command = [python, Path(__file__).with_name("leapfrog_peer.py"), saved, "100"]
        return json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)


@eqx.filter_jit
def _living(model: AgeStructured, multipliers: np.ndarray) -> Any:
    def totals(multiplier: Any) -> dict[str, Any]:
        return model.replace({"infection_multiplier": multiplier}).derived()

    return jax.vmap(totals)(multipliers) if multipliers.ndim else totals(multipliers)


@eqx.filter_jit
def _gradients(model: AgeStructured, multipliers: np.ndarray) -> Any:
    def person_years(values: dict[str, Any]) -> Any:
        return model.replace(values).derived()["living"].sum()

    def gradient(multiplier: Any) -> Any:
        return jax.grad(person_years)(model.parameters() | {"infection_multiplier": multiplier})

    return jax.vmap(gradient)(multipliers)


def gradients(model: AgeStructured, batch: np.ndarray, simulated: Timing) -> Section:
    some = batch[:_GRADIENTS]
    timing = cpu_timed(lambda: _gradients(model, some), 2, _GRADIENTS)
    # The caps on ART make corners, which a longer step would span.
    below, above = (_living(model, batch + step)["living"].sum(axis=1) for step in (-_STEP, _STEP))
    differences = (above - below)[:_GRADIENTS] / (2 * _STEP)
    require_agreement("Gradients", timing.value["infection_multiplier"], differences, rtol=1e-4)
    row = {
        "Task": f"In a batch of {_GRADIENTS:,}",
        "CPU time": seconds(timing.median),
        "Compilation": seconds(timing.compilation),
        "In simulations": f"{timing.median / simulated.median:.1f}",
    }
    method = (
        "One reverse-mode gradient of the years lived with HIV in that projection, in all five of "
        "its parameters, against one batched simulation of all the totals. It agrees with finite "
        "differences."
    )
    return Section("The age-structured model: a gradient", method, [row])


def simulations() -> list[Section]:
    country = read_spectrum(SIMPLE).country()
    model, peer = AgeStructured.from_incidence(country), leapfrog(country)
    batch = np.linspace(1, 1.2, _BATCH)
    timings = {
        f"In a batch of {_BATCH:,}": cpu_timed(lambda: _living(model, batch), _REPEATS, _BATCH),
        "Alone": cpu_timed(lambda: _living(model, np.ones(())), 20),
    }
    for timing in timings.values() if peer else ():
        living = np.atleast_2d(timing.value["living"])[0]
        require_agreement("Adults with HIV", living, peer["living"], rtol=0.005, atol=1)
    theirs = Timing(peer["seconds"]) if peer else None
    method = (
        f"CPU time of one projection of Botswana, {country.years[0]}-{country.years[-1]}, from "
        "given incidence, with nine age groups and ten steps a year. The two agree on adults with "
        "HIV to 0.5% in every year. leapfrog does more: it also projects the population of "
        "children, and returns every state, where jaxhiv returns yearly totals and an age pyramid."
    )
    rows = [comparison(task, ours, "leapfrog-py", theirs) for task, ours in timings.items()]
    return [
        Section("The age-structured model: a simulation against leapfrog", method, rows),
        gradients(model, batch, next(iter(timings.values()))),
    ]


def time_posterior(path: str) -> None:
    """In a process of its own, so that the peak memory is that of the fit."""
    jaxhiv.configure(cache=False)
    timing = cpu_timed(lambda: jaxhiv.epp(MAPUTO, fit=True), 1)
    require_agreement("Best fits", timing.value.details["log_posterior"], 36.51, rtol=0, atol=0.01)
    times = {"seconds": timing.median, "compilation": timing.compilation}
    timing.value.tables["sampler"].assign(**times).iloc[0].to_json(path)


def posterior() -> Section:
    with tempfile.TemporaryDirectory() as folder:
        script = "import sys; from benchmarks.epp import time_posterior as run; run(sys.argv[1])"
        _, megabytes = whole_process(["-c", script, str(saved := Path(folder) / "run.json")])
        sampler, reference = json.loads(saved.read_text()), vectors.load(*vectors.IMIS)
    rows = [
        {
            "Program": "jaxhiv",
            "CPU time": seconds(sampler["seconds"]),
            "Compilation": seconds(sampler["compilation"]),
            "Evaluations": f"{sampler['evaluations']:,.0f}",
            "Effective draws": f"{sampler['effective_draws']:,.0f}",
            "Peak memory": f"{megabytes:,.0f} MB",
        },
        {
            "Program": "eppasm 0.8.6, in an earlier run",
            "CPU time": seconds(reference["cpu_seconds"]),
            "Evaluations": f"{reference['evaluations']:,}",
            "Effective draws": f"{reference['effective_sample_size']:,.0f}",
        },
    ]
    method = (
        "The whole of `jaxhiv.epp(FILE, fit=True)` for Maputo City: reading, the best fit, "
        "importance sampling, and each draw's projection. Memory is that of the whole process, "
        "with no cache. eppasm was not timed here: its figures were recorded with its results, "
        "at a tenth of its default sample sizes."
    )
    return Section("The age-structured model: Maputo's posterior", method, rows)


def sections() -> list[Section]:
    return [*simulations(), posterior()]


if __name__ == "__main__":
    record(sections)
