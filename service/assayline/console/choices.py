"""What a page's lists offer."""

from assayline.access.callers import Caller
from assayline.console.visit import Visit
from assayline.core import sizes
from assayline.core.paging import Paging
from assayline.products.routes import ProductOut, list_products
from assayline.sensors.routes import list_sensors

ALL = sizes.PAGE
ROWS = 25


def products(visit: Visit, caller: Caller) -> list[ProductOut]:
    return list_products(Paging(limit=ALL), caller, visit.session).items


def names(visit: Visit, caller: Caller) -> dict[str, list[str]]:
    return {
        "products": sorted(product.name for product in products(visit, caller)),
        "sensors": sorted(sensor.name for sensor in list_sensors(Paging(limit=ALL), caller, visit.session).items),
    }
