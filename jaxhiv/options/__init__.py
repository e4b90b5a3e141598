"""Each command's options, with their types, defaults and help. Needs neither JAX nor pandas.

The command line, the Python keywords, the keys of TOML files and the reference all derive from
these classes.
"""

from jaxhiv.options.ages import AgesOptions
from jaxhiv.options.backcalc import BackcalcOptions
from jaxhiv.options.calibrate import CalibrateOptions
from jaxhiv.options.cd4 import CD4Options
from jaxhiv.options.check import CheckOptions
from jaxhiv.options.common import Command
from jaxhiv.options.delays import DelaysOptions
from jaxhiv.options.epp import EppOptions
from jaxhiv.options.incubation import IncubationOptions
from jaxhiv.options.joint import JointOptions
from jaxhiv.options.optimise import OptimiseOptions
from jaxhiv.options.partners import PartnersOptions
from jaxhiv.options.sensitivity import SensitivityOptions
from jaxhiv.options.simulate import SimulateOptions
from jaxhiv.options.stages import StagesOptions
from jaxhiv.options.sweep import SweepOptions
from jaxhiv.options.treatment import TreatmentOptions

# In the order of --help.
_IN_ORDER: tuple[type[Command], ...] = (
    CheckOptions,
    CD4Options,
    EppOptions,
    BackcalcOptions,
    DelaysOptions,
    IncubationOptions,
    StagesOptions,
    AgesOptions,
    PartnersOptions,
    TreatmentOptions,
    CalibrateOptions,
    SimulateOptions,
    OptimiseOptions,
    JointOptions,
    SweepOptions,
    SensitivityOptions,
)
COMMANDS = {command.name: command for command in _IN_ORDER}
