"""A Griffe extension that shows a docstring's `Example:` section as code."""

import re

import griffe


class PluralExamples(griffe.Extension):
    """Rename the section, since Griffe recognises doctests only under `Examples:`."""

    def on_instance(self, *, obj: griffe.Object, **context: object) -> None:
        """Change the docstring of one module, class or function."""
        if obj.docstring:
            text = obj.docstring.value
            obj.docstring.value = re.sub(r"^Example:$", "Examples:", text, flags=re.MULTILINE)
