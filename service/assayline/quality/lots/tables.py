"""The table of lots."""

from typing import Any
from uuid import UUID

from sqlalchemy import ForeignKey, Index, UniqueConstraint
from sqlalchemy.orm import Mapped, mapped_column, relationship

from assayline.core.database import Record
from assayline.registry.products.tables import Product


class Lot(Record):
    """One lot of a product, with its `Tally` as JSON.

    The rows are derived from the feed. Until measurements are archived, the rows are built again if they and the cursor
    `lots` are deleted.
    """

    __tablename__ = "lots"
    __table_args__ = (UniqueConstraint("lot", "product_id"), Index(None, "product_id", "id"))

    product_id: Mapped[UUID] = mapped_column(ForeignKey(Product.id))
    lot: Mapped[str]
    tally: Mapped[dict[str, Any]]

    product: Mapped[Product] = relationship(lazy="joined", innerjoin=True)
