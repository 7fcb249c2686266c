"""A Griffe extension that prepares the docstrings for the reference."""

import re
from typing import Any

import griffe


class Docstrings(griffe.Extension):
    def on_object(self, *, obj: griffe.Object, **_: Any) -> None:
        # As in `help`, an override without a docstring has that of its base.
        if obj.docstring is None and isinstance(obj.parent, griffe.Class) and obj.name != "__init__":
            inherited = (base.members[obj.name] for base in obj.parent.mro() if obj.name in base.members)
            obj.docstring = next((member.docstring for member in inherited if member.docstring), None)
        # Griffe shows a section as code only under the plural.
        if obj.docstring is not None:
            obj.docstring.value = re.sub(r"^Example:$", "Examples:", obj.docstring.value, flags=re.M)
