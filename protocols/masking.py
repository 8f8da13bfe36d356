"""Takes what looks like a secret out of JSON that is to be shown, also where it is broken or quoted in a string."""

import re

_WORDS = r"pass|pwd|token|secret|key|psk|tag(?!e)|url|auth|(?<![a-z])pin(?![a-z])"
_QUOTE = r'\\{0,7}"'
_NAME = rf'[^"\\]{{0,60}}?(?:{_WORDS})[^"\\]{{0,60}}'
# Up to the closing quote of the same depth.
_VALUE = rf"(?:(?P<quote>{_QUOTE}).*?(?:(?<!\\)(?P=quote)|$)|\d+)"
# OCPP names a setting in one field and gives its value in another.
_SETTING = re.compile(rf'\{{[^{{}}]*?"key"\s*:\s*"{_NAME}"[^{{}}]*', re.IGNORECASE)
_SETTING_VALUE = re.compile(rf'("value"\s*:\s*){_VALUE}')
_SETTING_NAME = r'(?-i:key"\s*:\s*"[A-Z][A-Za-z]*")'
_FIELD = re.compile(rf'("(?!{_SETTING_NAME}){_NAME}{_QUOTE}\s*:\s*){_VALUE}', re.IGNORECASE)


def masked(text: str) -> str:
    text = _SETTING.sub(lambda setting: _SETTING_VALUE.sub(r'\1"***"', setting[0]), text)
    return _FIELD.sub(r'\1"***"', text)
