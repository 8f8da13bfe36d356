"""Builds the names of the site's own MQTT topics."""

from gateway.sitefile.schema import SiteFile


def level(name: str) -> str:
    """Escape MQTT's wildcard characters in a name, so that it can be used in a topic."""
    return name.replace("%", "%25").replace("+", "%2B").replace("#", "%23")


def prefix(site: SiteFile) -> str:
    """Return the topic under which the site publishes and listens, without a trailing slash."""
    return (site.mqtt.prefix or f"sitegate/{level(site.site.name)}").rstrip("/")
