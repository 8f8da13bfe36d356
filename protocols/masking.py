"""Masks secrets in JSON text before it is logged or shown.

It uses regular expressions, not a parser, so that it also works on truncated JSON and on JSON inside a string.
"""

import re

# Parts of a name that suggest a secret. "tag" is for RFID tags, and must not match "voltage".
_WORDS = r"pass|pwd|token|secret|key|psk|tag(?!e)|url|auth|(?<![a-z])pin(?![a-z])"
_QUOTE = r'\\{0,7}"'  # escaped once more for each string that the JSON is nested in
_NAME = rf'[^"\\]{{0,60}}?(?:{_WORDS})[^"\\]{{0,60}}'
# A number, or a string up to the closing quote that is escaped like the opening one.
_VALUE = rf"(?:(?P<quote>{_QUOTE}).*?(?:(?<!\\)(?P=quote)|$)|\d+)"
# OCPP names a setting in one field and gives its value in another.
_SETTING = re.compile(rf'\{{[^{{}}]*?"key"\s*:\s*"{_NAME}"[^{{}}]*', re.IGNORECASE)
_SETTING_VALUE = re.compile(rf'("value"\s*:\s*){_VALUE}')
_SETTING_NAME = r'(?-i:key"\s*:\s*"[A-Z][A-Za-z]*")'
_FIELD = re.compile(rf'("(?!{_SETTING_NAME}){_NAME}{_QUOTE}\s*:\s*){_VALUE}', re.IGNORECASE)


def masked(text: str) -> str:
    """Replace the value of each field or OCPP configuration key whose name suggests a secret with "***"."""
    text = _SETTING.sub(lambda setting: _SETTING_VALUE.sub(r'\1"***"', setting[0]), text)
    return _FIELD.sub(r'\1"***"', text)
