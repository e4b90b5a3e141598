"""A time loop compiles to one CPU kernel, so that no operation of its steps is dispatched."""

import re

import jax
import numpy as np
import pytest

import jaxhiv
from jaxhiv.numerics.compiler import chunks

# The example, its model file, a parameter, and an output that depends on it.
MODELS = {
    "us": ("us-aids", "sweep.toml", "contact_rates", "ever_infected"),
    "compartments": (None, None, "contacts", "total_infections"),
}


def simulation(name):
    example, file, parameter, output = MODELS[name]
    if example:
        model = jaxhiv.load_model(jaxhiv.example(example) / file)
    else:
        builder = jaxhiv.ModelBuilder(2000, 2010).parameter("contacts", 0.5)
        builder.compartment("well", initial=100).compartment("ill", initial=5).force("risk", "ill")
        builder.flow("well", "ill", rate="contacts * risk", name="infections")
        model = builder.flow("ill", rate=0.1).build()
    usual = model.parameters()[parameter]
    return lambda scale: model.replace({parameter: scale * usual}).derived(None)[output]


def loops(function):
    """The number of kernels that hold loops, and of loops whose steps the runtime dispatches."""
    text = jax.jit(jax.vmap(function)).lower(np.ones(4)).compile().as_text()
    blocks = re.findall(r"^(ENTRY )?%?([\w.\-]+) \([^\n]*\{\n(.*?)^\}", text, re.M | re.S)
    bodies = {"ENTRY" if entry else name: body for entry, name, body in blocks}

    def within(name):
        kernels = dispatched = 0
        for line in bodies[name].splitlines():
            if called := re.search(r" (?:while\(.*body|call\(.*to_apply)=%?([\w.\-]+)", line):
                inner_kernels, inner_loops = within(called[1])
                if 'xla_cpu_small_call="true"' in line:
                    # XLA marks tiny loops of its own too, such as that of `polyval`.
                    kernels += "jit(kernel)" in line and inner_kernels + inner_loops > 0
                else:
                    kernels += inner_kernels
                    dispatched += inner_loops + (" while(" in line)
        return kernels, dispatched

    return within("ENTRY")


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("transform", [lambda f: f, jax.grad], ids=["simulation", "gradient"])
def test_every_loop_is_inside_one_kernel(name, transform):
    assert loops(transform(simulation(name))) == (1, 0)


def test_the_plain_path_would_be_noticed(monkeypatch):
    monkeypatch.setattr(chunks, "run_as_kernel", lambda function, inputs: function(inputs))
    jax.clear_caches()
    try:
        assert loops(simulation("us"))[0] == 0
    finally:
        jax.clear_caches()
