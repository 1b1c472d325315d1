"""A MkDocs hook that turns the pages' LaTeX into MathML, which browsers draw with no script or font."""

import re
from typing import Any

from latex2mathml.converter import convert
from markdown import Markdown
from markdown.extensions import Extension
from markdown.inlinepatterns import InlineProcessor
from markdown.preprocessors import Preprocessor

_BLOCK = re.compile(r"^ *```math\n(.*?)\n *```$", re.MULTILINE | re.DOTALL)
_INLINE = r"(?<![\w$])\$(?!\s)([^$\n]+?)(?<!\s)\$(?![\w$])"

# Python-Markdown runs higher priorities first.
_BEFORE_CODE_FENCES = 28
_BETWEEN_CODE_SPANS_AND_ESCAPES = 185


class _BlockEquations(Preprocessor):
    def run(self, lines: list[str]) -> list[str]:
        def replace(match: re.Match[str]) -> str:
            mathml = convert(match[1], display="block")
            block = f'<div style="overflow: auto hidden; padding: 0.3em 0">{mathml}</div>'
            return "\n" + self.md.htmlStash.store(block) + "\n"

        return _BLOCK.sub(replace, "\n".join(lines)).split("\n")


class _InlineEquations(InlineProcessor):
    def handleMatch(self, match: re.Match[str], data: str) -> tuple[str, int, int]:
        return self.md.htmlStash.store(convert(match[1])), match.start(), match.end()


class _Equations(Extension):
    def extendMarkdown(self, md: Markdown) -> None:
        md.preprocessors.register(_BlockEquations(md), "block_equations", _BEFORE_CODE_FENCES)
        md.inlinePatterns.register(
            _InlineEquations(_INLINE, md), "inline_equations", _BETWEEN_CODE_SPANS_AND_ESCAPES
        )


def on_config(config: Any) -> None:
    config.markdown_extensions.append(_Equations())
