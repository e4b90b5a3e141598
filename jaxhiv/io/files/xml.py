"""XML, read with entities off."""

import re
from xml.etree.ElementTree import Element

from defusedxml import DefusedXmlException, ElementTree

from jaxhiv.errors import InputError
from jaxhiv.io.files.reading import decode
from jaxhiv.limits import MAX_XML_ITEMS, check_limit


def parse_xml(content: bytes, name: str) -> Element:
    # The declaration may name another encoding than an editor saved the file in.
    text = re.sub(r"^\s*<\?xml[^>\n]*\?>", "", decode(content, name)[0])
    items = text.count("<") + text.count("=")
    check_limit(name, items, "tags and attributes", MAX_XML_ITEMS, "Save the model again.")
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
