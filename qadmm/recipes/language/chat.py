"""Puts conversations through a model's chat template, and notices what the template leaves out."""

from functools import cached_property
from typing import Any

from qadmm.errors import QadmmError
from qadmm.recipes.data.conversations import Message
from qadmm.recipes.data.documents import Document
from qadmm.recipes.data.files import one_line
from qadmm.recipes.terminal import warn

_MARKER = "Zq7marker"


class ChatRenderer:
    """Warns once of each kind of loss."""

    def __init__(self, tokenizer: Any) -> None:
        self.tokenizer = tokenizer
        self.losses: set[str] = set()

    def render(self, document: Document, messages: list[Message]) -> str:
        if not self.tokenizer.chat_template:
            raise QadmmError(f'{document.place} has "messages", but the model has no chat template. Give it "text".')
        try:
            text = self._apply(messages, document.tools, self._needs_parts)
        except Exception as error:  # a template may raise anything
            raise QadmmError(
                f"{document.place}: the model's chat template refuses these messages: {one_line(error)}"
            ) from error
        lost = [one["role"] for at, one in enumerate(messages) if self._is_lost(document, messages, at, text)]
        if lost and len(lost) == sum(bool(message["content"].strip()) for message in messages):
            raise QadmmError(
                f"{document.place}: the model's chat template drops the content of every message. "
                f"Does it know the role {lost[0]!r}?"
            )
        losses = [f"messages of the role {role!r}" for role in lost] + self._lost_tools(document, messages, text)
        for loss in losses:
            if loss not in self.losses:
                self.losses.add(loss)
                warn(f"The model's chat template leaves out {loss}, as in {document.place}.")
        return text

    @cached_property
    def _needs_parts(self) -> bool:
        """Some templates of multimodal models take content only as a list of parts."""
        probe = [{"role": "user", "content": _MARKER}]
        return not self._shows(probe, False) and self._shows(probe, True)

    def _apply(self, messages: list[Message], tools: Any, in_parts: bool) -> str:
        if in_parts:
            messages = [one | {"content": [{"type": "text", "text": one["content"]}]} for one in messages]
        return str(self.tokenizer.apply_chat_template(messages, tools=tools, tokenize=False))

    def _shows(self, messages: list[Message], in_parts: bool, tools: Any = None) -> bool:
        try:
            return _MARKER in self._apply(messages, tools, in_parts)
        except Exception:  # a template may raise anything
            return False

    def _is_lost(self, document: Document, messages: list[Message], at: int, text: str) -> bool:
        """A template may trim, escape or shorten a message. It has lost one only if it also loses a plain word."""
        content = messages[at]["content"].strip()
        if not content or (len(content) > len(_MARKER) and content in text):
            return False
        marked = [*messages[:at], messages[at] | {"content": _MARKER}, *messages[at + 1 :]]
        return not self._shows(marked, self._needs_parts, document.tools)

    def _lost_tools(self, document: Document, messages: list[Message], text: str) -> list[str]:
        calls = [call for message in messages for call in message.get("tool_calls", [])]
        groups = {'the "tools"': document.tools or [], 'the "tool_calls"': calls}
        return [what for what, items in groups.items() if any(_name(item) not in text for item in items)]


def _name(tool: dict[str, Any]) -> str:
    function = tool.get("function")
    return str((function if isinstance(function, dict) else tool).get("name", ""))
