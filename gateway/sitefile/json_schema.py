"""The site file's JSON Schema, for editors. `sitegate check` has the last word, since it also sees across keys."""

import json
from importlib.resources import files
from typing import Any

import yaml
from pydantic.json_schema import GenerateJsonSchema, JsonSchemaValue

from gateway.sitefile.schema import SiteFile
from gateway.sitefile.secrets import Secret


class _AsWritten(GenerateJsonSchema):
    def field_title_should_be_set(self, schema: Any) -> bool:
        return False

    def str_schema(self, schema: Any) -> JsonSchemaValue:
        """An editor reads `id: 7` as a number, and we read it as text."""
        return super().str_schema(schema) | {"type": ["string", "number"]}

    def model_schema(self, schema: Any) -> JsonSchemaValue:
        keys = super().model_schema(schema)
        return {"anyOf": [{"type": ["string", "number"]}, keys]} if schema["cls"] is Secret else keys

    def function_before_schema(self, schema: Any) -> JsonSchemaValue:
        inner = super().function_before_schema(schema)
        # One term of a profile may stand for a list of one.
        return {"anyOf": [inner, inner["items"]]} if inner.get("type") == "array" else inner

    def default_schema(self, schema: Any) -> JsonSchemaValue:
        plain = isinstance(schema.get("default"), str | int | float)
        return super().default_schema(schema) if plain else self.generate_inner(schema["schema"])


def key_descriptions() -> dict[str, dict[str, str]]:
    """Return each key's description, by the name of its section in the schema."""
    return dict(yaml.safe_load((files("gateway.sitefile") / "hints.yaml").read_text(encoding="utf-8")))


def schema_text() -> str:
    """Return the schema as JSON, with a description on each key."""
    schema, descriptions = SiteFile.model_json_schema(schema_generator=_AsWritten), key_descriptions()
    for name, section in {SiteFile.__name__: schema, **schema["$defs"]}.items():
        for form in section.get("anyOf", [section]):  # a secret is either text or a mapping
            for key, field in form.get("properties", {}).items():
                if description := descriptions.get(name, {}).get(key):
                    field["description"] = description
    return json.dumps({"$schema": _AsWritten.schema_dialect} | schema | {"title": "sitegate site file"}, indent=1)
