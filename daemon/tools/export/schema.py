"""The settings' JSON Schema, for editors."""

from typing import Any

from pydantic.json_schema import GenerateJsonSchema

from slurryd.daemon.settings.schema import Settings


def settings_schema() -> dict[str, Any]:
    schema = Settings.model_json_schema()
    return {"$schema": GenerateJsonSchema.schema_dialect, **schema, "title": "slurryd settings"}
