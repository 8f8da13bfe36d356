"""Where the site's own topics are."""

from gateway.sitefile.schema import SiteFile


def level(name: str) -> str:
    """A name as one level of a topic."""
    return name.replace("%", "%25").replace("+", "%2B").replace("#", "%23")


def prefix(site: SiteFile) -> str:
    return (site.mqtt.prefix or f"sitegate/{level(site.site.name)}").rstrip("/")
