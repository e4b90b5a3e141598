"""The inputs of back-calculation."""

import os
from collections.abc import Mapping
from typing import Any

TreatmentSource = str | os.PathLike[str] | Mapping[str, Any]
