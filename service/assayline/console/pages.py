"""All of the console's routes. The order matters where a fixed path could be taken for an id, and for the last."""

from assayline.console import admin, calibrations, decisions, entrance, limits, line, monitoring, studies, uploading

ROUTERS = [
    each.router for each in (line, uploading, calibrations, limits, decisions, monitoring, studies, admin, entrance)
]
