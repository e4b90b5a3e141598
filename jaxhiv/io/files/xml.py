"""XML, read with entities off."""

import re
from xml.etree.ElementTree import Element

from defusedxml import DefusedXmlException, ElementTree

from jaxhiv.errors import InputError
from jaxhiv.io.files.reading import decode


def parse_xml(content: bytes, name: str) -> Element:
    # The declaration may name another encoding than an editor saved the file in.
    text = re.sub(r"^\s*<\?xml[^>\n]*\?>", "", decode(content, name)[0])
    try:
        return ElementTree.fromstring(text, forbid_dtd=True)
    except ElementTree.ParseError as error:
        raise InputError(
            f"{name} is not well-formed XML: {error}. Mend it, or save the model again."
        ) from None
    except DefusedXmlException:
        raise InputError(
            f"{name} has a DOCTYPE or entities, which are not read. Remove them."
        ) from None
