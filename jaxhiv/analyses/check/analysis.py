"""The public function."""

from jaxhiv.analyses.check.other_files import describe_file
from jaxhiv.analyses.check.tables import describe_table
from jaxhiv.analyses.command import command
from jaxhiv.io.file_kinds import file_kind
from jaxhiv.options.check import CheckOptions
from jaxhiv.result import Result


@command(CheckOptions)
def check(args: CheckOptions) -> Result:
    kind = file_kind(args.source)
    return describe_table(args.source) if kind == "table" else describe_file(args.source, kind)
