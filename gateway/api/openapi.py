"""Builds the OpenAPI description of the status and command routes, from the types that those routes use."""

from typing import Any

from pydantic import TypeAdapter

from gateway.api.documents import Periods, Status
from gateway.api.user_commands import COMMANDS

_ID = {"type": ["string", "integer", "null"], "description": "An id of your choice, which the reply repeats"}
_REPLY = {
    "type": "object",
    "required": ["ok"],
    "properties": {"id": _ID, "ok": {"type": "boolean"}, "error": {"type": "string"}, "warning": {"type": "string"}},
}


def _json(description: str, schema: object) -> dict[str, Any]:
    return {"description": description, "content": {"application/json": {"schema": schema}}}


def _text(description: str) -> dict[str, Any]:
    return {"description": description, "content": {"text/plain": {"schema": {"type": "string"}}}}


def description(version: str) -> dict[str, Any]:
    """Return the OpenAPI 3.1 document."""
    shapes, definitions = TypeAdapter.json_schemas(
        [("status", "validation", TypeAdapter(Status)), ("plan", "validation", TypeAdapter(Periods))],
        ref_template="#/components/schemas/{model}",
    )
    reply = {"$ref": "#/components/schemas/Reply"}
    refusals = {"401": _json("No token, or a wrong one", reply), "403": _json("Not allowed; the error says why", reply)}

    def get_route(name: str, summary: str, responses: dict[str, Any]) -> dict[str, Any]:
        security: list[dict[str, list[str]]] = [{"token": []}, {}]
        return {"get": {"operationId": name, "summary": summary, "security": security, "responses": responses}}

    paths = {
        "/healthz": get_route(
            "health", "Whether the control loop is running", {"200": _text("Yes"), "503": _text("No")}
        ),
        "/metrics": get_route(
            "metrics", "Metrics in Prometheus's text format", {"200": _text("The metrics")} | refusals
        ),
        "/api/status": get_route(
            "status",
            "The present state of the site, its devices and its alarms",
            {"200": _json("The state", shapes["status", "validation"])} | refusals,
        ),
        "/api/plan": get_route(
            "plan",
            "The plan for the next 48 hours",
            {"200": _json("The plan", shapes["plan", "validation"]), "503": _json("There is no plan yet", reply)}
            | refusals,
        ),
    }
    for name, (body, summary) in COMMANDS.items():
        schema = body.model_json_schema()
        schema |= {"title": name, "properties": schema["properties"] | {"id": _ID}}
        responses = {
            "200": _json("Done", reply),
            "400": _json("Refused", reply),
            "429": _json("Too many commands are waiting", reply),
        }
        paths[f"/api/commands/{name}"] = {
            "post": {
                "operationId": name,
                "summary": summary,
                "security": [{"token": []}],
                "requestBody": {"content": {"application/json": {"schema": schema}}},
                "responses": responses | refusals,
            }
        }
    return {
        "openapi": "3.1.0",
        "info": {
            "title": "sitegate",
            "version": version,
            "description": "Reading needs no token where the gateway listens on loopback only. Commands always do.",
        },
        "paths": paths,
        "components": {
            "schemas": definitions["$defs"] | {"Reply": _REPLY},
            "securitySchemes": {"token": {"type": "http", "scheme": "bearer", "description": "http.token"}},
        },
    }
