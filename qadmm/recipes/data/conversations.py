"""Brings OpenAI's, Anthropic's and ShareGPT's messages into the form that chat templates take."""

import ast
import json
from contextlib import suppress
from typing import Any

from qadmm.errors import QadmmError, listed
from qadmm.recipes.data.columns import is_message

Message = dict[str, Any]

_ROLES = dict.fromkeys(("human", "prompter"), "user") | dict.fromkeys(("observation", "function_response"), "tool")
_ROLES |= dict.fromkeys(("gpt", "chatgpt", "bard", "bing", "bot", "ai", "model", "function_call"), "assistant")
_CONTENTS = ("content", "value", "text", "parts")


def decoded(value: Any) -> Any:
    """A list or an object that a table holds as text, in JSON or as pandas prints it. Anything else is unchanged."""
    if isinstance(value, str) and value.lstrip().startswith(("[", "{")):
        for parse in (json.loads, ast.literal_eval):
            with suppress(ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
                return parse(value.strip())
    return value


def is_conversation(value: Any) -> bool:
    """Whether this is a list of messages, of which some have a content."""
    return isinstance(value, list) and all(map(is_message, value)) and any(one.keys() & _CONTENTS for one in value)


def messages(value: Any, place: str, dropped: set[str]) -> list[Message]:
    """Each has a "role" and a string as its "content". `dropped` gets the types of the parts that are no text."""
    if not isinstance(value, list) or not all(map(is_message, value)):
        raise QadmmError(f'{place}: a conversation must be a list of objects with a "role" and a "content".')
    return [_message(one, place, dropped) for one in value]


def tools(value: Any, place: str) -> list[dict[str, Any]] | None:
    """The JSON schemas of the functions that a conversation may call."""
    found = decoded(value) or []
    found = [_without_nulls(decoded(tool)) for tool in (found if isinstance(found, list) else [found])]
    if not all(isinstance(tool, dict) for tool in found):
        raise QadmmError(f'{place}: "tools" must be a list of JSON schemas.')
    return [tool if "type" in tool else {"type": "function", "function": tool} for tool in found] or None


def _message(given: Message, place: str, dropped: set[str]) -> Message:
    message = _without_nulls(given)
    role = str(message.get("role", message.get("from", ""))).strip(" .").lower()
    content = next((message[key] for key in _CONTENTS if key in message), "")
    calls = _calls(message, content)
    if not calls and not given.keys() & set(_CONTENTS):
        raise QadmmError(f'{place}: a message needs a "content", and one has only {listed(given)}.')
    others = {key: value for key, value in message.items() if key not in ("from", "tool_calls", *_CONTENTS)}
    own = {"role": _ROLES.get(role, role), "content": _text(content, dropped)}
    return others | own | ({"tool_calls": calls} if calls else {})


def _text(content: Any, dropped: set[str]) -> str:
    if isinstance(content, list):
        return "\n".join(filter(None, (_text(part, dropped) for part in content)))
    if not isinstance(content, dict):
        return str(content)
    if key := next((key for key in _CONTENTS if key in content), None):
        return _text(content[key], dropped)
    if "type" not in content:  # a tool's result
        return json.dumps(content, ensure_ascii=False, default=str)
    dropped.update({str(content["type"])} - {"tool_use", "text"})
    return ""


def _calls(message: Message, content: Any) -> list[dict[str, Any]]:
    """Templates expect the arguments as an object, where OpenAI stores them as text."""
    stored = decoded(message.get("tool_calls")) or []
    calls = [call for call in (stored if isinstance(stored, list) else [stored]) if isinstance(call, dict)]
    if isinstance(message.get("function_call"), dict):
        calls.append({"type": "function", "function": message["function_call"]})
    for part in content if isinstance(content, list) else []:
        if isinstance(part, dict) and part.get("type") == "tool_use":
            function = {"name": part.get("name"), "arguments": part.get("input", {})}
            calls.append({"type": "function", "id": part.get("id"), "function": function})
    for call in calls:
        if isinstance(called := call.get("function"), dict) and "arguments" in called:
            called["arguments"] = decoded(called["arguments"])
    return calls


def _without_nulls(value: Any) -> Any:
    """Arrow gives every object all keys that any has, and templates ask whether a key is there."""
    if isinstance(value, dict):
        return {key: _without_nulls(item) for key, item in value.items() if item is not None}
    return [_without_nulls(item) for item in value] if isinstance(value, list) else value
